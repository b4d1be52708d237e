// One device: where it has been, what it said, and what we sent it.

import { ApiError, get } from "./api.js";
import { fill, h } from "./dom.js";
import { eventBlock } from "./event.js";
import { bytes, count, place, utc } from "./format.js";
import { historyCards } from "./history.js";
import { blocks, pagedList } from "./list.js";
import { mtBlock } from "./mt.js";
import { poll } from "./poll.js";
import { sendForm } from "./send-form.js";
import { age, badge, card, code, customerName, empty, errorSlot, notice, tile } from "./widgets.js";

/** @import { Visit } from "./route.js" */

/**
 * @param {Visit} visit
 * @param {string} imei
 */
export function devicePage(visit, imei) {
  const { signal } = visit;
  const error = errorSlot();
  const title = h("div", { class: "heading" }, h("h1", {}, imei));
  const summary = h("div");
  const history = historyCards(imei, signal);
  const messages = pagedList({
    signal,
    path: "events",
    query: () => ({ imei, type: "mo" }),
    size: 10,
    layout: blocks(eventBlock),
    nothing: () => empty("No messages", "None has arrived, or retention has deleted them."),
  });

  /** The track, the plot and the messages are loaded again only when this count changes. */
  let sessions = NaN;
  poll({
    signal,
    every: 3000,
    load: () => find(imei),
    show(device) {
      if (device) fill(title, titleOf(device));
      fill(
        summary,
        device ? tilesOf(device) : notice("info", "Nothing has been heard from this device."),
      );
      if (sessions !== (device?.sessions ?? 0)) {
        history.refresh();
        messages.refresh();
      }
      sessions = device?.sessions ?? 0;
    },
    report(problem) {
      error.report(problem);
      if (problem) sessions = NaN;
    },
  });

  return [
    title,
    error.element,
    summary,
    history.element,
    sending(visit, imei),
    card("Messages from the device", messages.pause, messages.element),
  ];
}

/**
 * @param {string} imei
 * @returns {Promise<Device | null>}
 */
async function find(imei) {
  try {
    return await get(`devices/${imei}`);
  } catch (error) {
    if (error instanceof ApiError && error.status === 404) return null;
    throw error;
  }
}

/** @param {Device} device */
function titleOf({ imei, name, customer, overdue }) {
  return [
    h("h1", {}, name ?? imei),
    overdue && badge("warn", "Overdue"),
    h("p", { class: "lead" }, name && `${imei} · `, customerName(customer)),
  ];
}

/** @param {Device} device */
function tilesOf(device) {
  const { position, first_seen, last_seen } = device;
  const source =
    position?.source === "plugin"
      ? "from the payload"
      : `gateway's estimate, within ${position?.cep_km} km`;
  return h(
    "dl",
    { class: "tiles" },
    first_seen && last_seen
      ? tile("Last seen", age(last_seen), `since ${utc(first_seen).slice(0, 10)}`)
      : tile("Last seen", "Never", "listed in the config"),
    position
      ? tile("Position", h("span", { class: "place" }, place(position)), source)
      : tile("Position", "–", "none reported"),
    tile("Messages", count(device.messages), `${bytes(device.bytes)} in all`),
    tile("Failed sessions", count(device.failed_sessions), `of ${count(device.sessions)}`),
    tile("Gaps in MOMSN", count(device.momsn_gaps), `last MOMSN ${device.last_momsn ?? "unknown"}`),
  );
}

/**
 * @param {Visit} visit
 * @param {string} imei
 */
function sending({ me, signal }, imei) {
  const maySend = me.scopes.includes("send");
  /** @type {ReturnType<typeof pagedList>} */
  const sent = pagedList({
    signal,
    path: "mt",
    query: () => ({ imei }),
    size: 2,
    every: 2000,
    layout: blocks((/** @type {Mt} */ mt) =>
      mtBlock(mt, { cancelled: maySend ? sent.refresh : undefined }),
    ),
    nothing: () =>
      empty("Nothing sent", "Messages to this device show here, each with its progress."),
  });
  const form = maySend
    ? sendForm(imei, sent.restart)
    : empty("This token cannot send", "Sending takes a token with the scope ", code("send"), ".");
  return h(
    "div",
    { class: "halves" },
    card("Send a message", null, form),
    card("Messages to the device", null, sent.element),
  );
}
