// Shows a message to a device, and how far it has come.

import { call } from "./api.js";
import { h } from "./dom.js";
import { problem } from "./event.js";
import { asText, capital, plural, utc } from "./format.js";
import { age, aside, badge, button, deviceLink, errorSlot, muted, notice } from "./widgets.js";

/** @type {Record<string, import("./widgets.js").Tone>} */
export const MT_STATES = {
  pending: "info",
  queued: "info",
  delivered: "good",
  done: "good",
  unconfirmed: "warn",
  failed: "bad",
  expired: "bad",
  flushed: "plain",
  cancelled: "plain",
};

/**
 * @param {Mt} mt
 * @param {object} options
 * @param {boolean} [options.withDevice]
 * @param {() => unknown} [options.cancelled] Called after a cancellation. Without it, none is offered.
 */
export function mtBlock(mt, { withDevice, cancelled }) {
  const error = errorSlot();
  const cancel = () => call("DELETE", `mt/${mt.id}`).then(cancelled, error.report);
  const isWaiting = mt.state === "pending" || mt.retrying;
  const outcome = mt.attempts.at(-1)?.outcome;
  const details = [
    mt.payload && plural(mt.payload.length / 2, "byte"),
    mt.flush && "flush",
    mt.ring && "ring alert",
    mt.at_most_once ? "at most once" : "sent again if in doubt",
    mt.priority && `priority ${mt.priority}`,
    mt.mtmsn && `MTMSN ${mt.mtmsn}`,
    mt.origin === "plugin" && "sent by the plugin",
  ];
  return h(
    "article",
    { class: "block mt" },
    h(
      "header",
      {},
      withDevice && deviceLink(mt.imei),
      badge(MT_STATES[mt.state] ?? "plain", capital(mt.state)),
      age(mt.created_at),
      muted(details.filter(Boolean).join(" · ")),
      cancelled && isWaiting && button("Cancel", cancel),
    ),
    mt.payload &&
      h("pre", { class: "payload" }, asText(mt.payload) ?? mt.payload.replace(/../g, "$& ")),
    progress(mt),
    mt.error && problem(mt.state === "failed" ? "bad" : "warn", mt.error),
    isWaiting && outcome && aside(`Attempt ${mt.attempt_count}: ${outcome}`),
    mt.too_large &&
      notice("warn", "It is too large for the device's modem, and blocks its queue until a flush."),
    mt.possible_duplicate && notice("warn", "It was sent again, so the device may get it twice."),
    mt.warnings.map((warning) => problem("warn", warning)),
    error.element,
  );
}

/**
 * The states that it has been through, then those still hoped for.
 * @param {Mt} mt
 */
function progress({ history, state, payload, created_at }) {
  const route = payload ? ["pending", "queued", "delivered"] : ["pending", "done"];
  const ahead = route.includes(state) ? route.slice(route.indexOf(state) + 1) : [];
  const clock = (/** @type {string} */ time) =>
    time.slice(0, 10) === created_at.slice(0, 10) ? utc(time).slice(11) : utc(time);
  return h(
    "ol",
    { class: "steps", "aria-label": "Progress" },
    history.map((step) =>
      h("li", { class: MT_STATES[step.state] }, capital(step.state), aside(clock(step.time))),
    ),
    ahead.map((name) => h("li", { class: "ahead" }, capital(name), aside("not yet"))),
  );
}
