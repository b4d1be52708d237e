// Bytes that came to the MO port and were no message.

import { eventBlock } from "./event.js";
import { blocks, pagedList } from "./list.js";
import { button, card, empty, heading } from "./widgets.js";

/** @param {import("./route.js").Visit} visit */
export function rejectedPage({ signal }) {
  const list = pagedList({
    signal,
    path: "events",
    query: () => ({ type: "rejected" }),
    size: 20,
    layout: blocks(eventBlock),
    nothing: () =>
      empty(
        "No rejected frames",
        "Bytes that are not a DirectIP message are kept here, with the reason and the sender.",
      ),
  });
  return [
    heading("Rejected frames"),
    card("Not readable as a message, newest first", button("Refresh", list.restart), list.element),
  ];
}
