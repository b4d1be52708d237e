// The latest messages from all devices. It samples the traffic, and never follows the stream.

import { eventBlock } from "./event.js";
import { blocks, pagedList } from "./list.js";
import { card, code, empty, heading } from "./widgets.js";

/** @param {import("./route.js").Visit} visit */
export function messagesPage({ signal }) {
  const list = pagedList({
    signal,
    path: "events",
    query: () => ({ type: "mo" }),
    size: 20,
    every: 5000,
    layout: blocks((/** @type {SbdEvent} */ event) => eventBlock(event, { withDevice: true })),
    nothing: () =>
      empty(
        "No messages yet",
        "They show here as the gateway delivers them. To look around with simulated devices, run ",
        code("burstline demo"),
        ".",
      ),
  });
  return [heading("Messages"), card("From devices, newest first", list.pause, list.element)];
}
