// Messages to all devices.

import { capital } from "./format.js";
import { blocks, pagedList } from "./list.js";
import { MT_STATES, mtBlock } from "./mt.js";
import { rememberFilters } from "./route.js";
import { card, empty, heading, select } from "./widgets.js";

/** @param {import("./route.js").Visit} visit */
export function outboxPage({ me, filters, signal }) {
  const maySend = me.scopes.includes("send");
  /** @type {[string, string][]} */
  const states = Object.keys(MT_STATES).map((name) => [name, capital(name)]);
  const state = select(
    "State",
    [["", "Every state"], ...states],
    filters.get("state") ?? "",
    () => {
      rememberFilters({ state: state.value });
      list.restart();
    },
  );
  /** @type {ReturnType<typeof pagedList>} */
  const list = pagedList({
    signal,
    path: "mt",
    query: () => ({ state: state.value }),
    size: 20,
    every: 3000,
    layout: blocks((/** @type {Mt} */ mt) =>
      mtBlock(mt, { withDevice: true, cancelled: maySend ? list.refresh : undefined }),
    ),
    nothing: () =>
      state.value
        ? empty(`No message is ${state.value}`, "Choose another state to see the rest.")
        : empty("Nothing sent yet", "Messages are sent from a device's page, or through the API."),
  });
  return [heading("Outbox"), card("To devices, newest first", [state, list.pause], list.element)];
}
