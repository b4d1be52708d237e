// Events that a sink refused for good, and the way to offer them again.

import { call } from "./api.js";
import { fill, h } from "./dom.js";
import { eventBody } from "./event.js";
import { plural, utc } from "./format.js";
import { blocks, pagedList } from "./list.js";
import { button, card, deviceLink, empty, errorSlot, heading, muted, notice } from "./widgets.js";

/** @param {import("./route.js").Visit} visit */
export function deadLettersPage({ me, filters, signal }) {
  const sink = filters.get("sink") ?? undefined;
  const mayResend = me.scopes.includes("admin");
  const [error, outcome] = [errorSlot(), h("div", { class: "slot", role: "status" })];

  /** @param {{sink?: string, id?: string}} which */
  async function resend(which) {
    fill(outcome);
    try {
      const { resent } = await call("POST", "dead-letters/resend", which);
      error.report(null);
      fill(
        outcome,
        notice(
          "good",
          `Resending ${plural(resent, "event")}. Any that is refused again comes back here.`,
        ),
      );
      await list.restart();
    } catch (problem) {
      error.report(problem);
    }
  }

  /** @param {DeadLetter} letter */
  const block = ({ id, sink, time, reason, event }) => {
    const body = event && eventBody(event);
    return h(
      "article",
      { class: "block" },
      h(
        "header",
        {},
        h("b", {}, sink),
        h("time", { datetime: time }, utc(time)),
        event?.imei && deviceLink(event.imei),
        event && muted(`event ${event.id}`),
        mayResend && button("Resend", () => resend({ sink, id })),
      ),
      notice("bad", reason),
      body && h("details", {}, h("summary", {}, "The message"), body),
    );
  };

  const list = pagedList({
    signal,
    path: "dead-letters",
    query: () => ({ sink }),
    size: 20,
    every: 5000,
    layout: blocks(block),
    nothing: () =>
      empty(
        "No dead letters",
        "An event that a sink refuses for good is kept here, with the reason, until it is resent.",
      ),
  });
  const question = `Send every dead letter ${sink ? `of ${sink}` : "of every sink"} again?`;
  const resendAll = button("Resend all", () => confirm(question) && resend({ sink }));
  resendAll.classList.add("needs-items");
  const tools = [
    sink && h("a", { href: "#/dead-letters" }, "Show every sink"),
    list.pause,
    mayResend && resendAll,
  ];
  return [
    heading("Dead letters"),
    error.element,
    outcome,
    card(`Refused by ${sink ?? "a sink"}, newest first`, tools, list.element),
  ];
}
