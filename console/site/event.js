// Shows an event: its bytes beside what the plugin made of them.

import { h } from "./dom.js";
import { octets, place, plural, utc } from "./format.js";
import { badge, code, deviceLink, muted, notice } from "./widgets.js";

const BYTES_PER_LINE = 8;
const RECORDS_SHOWN = 50;

/** @type {Record<number, [import("./widgets.js").Tone, string]>} */
const SESSION_STATUSES = {
  1: ["warn", "Queued MT too large"],
  2: ["warn", "Poor location"],
  10: ["bad", "Timed out"],
  12: ["bad", "MO too large"],
  13: ["bad", "Radio link lost"],
  14: ["bad", "Protocol anomaly"],
  15: ["bad", "Device barred"],
};

/**
 * @param {SbdEvent} event
 * @param {{withDevice?: boolean}} [options]
 */
export function eventBlock(event, { withDevice } = {}) {
  const { imei, session, payload, location } = event;
  const status = session?.status;
  const details = [
    withDevice && imei && (event.customer ?? "unclaimed"),
    typeof session?.momsn === "number" && `MOMSN ${session.momsn}`,
    session?.mtmsn && `took MTMSN ${session.mtmsn}`,
    payload && plural(payload.length / 2, "byte"),
    location && `within ${location.cep_km} km of ${place(location)}`,
    event.source !== "directip" && `by ${event.source}`,
    event.revision && `revision ${event.revision}`,
  ];
  return h(
    "article",
    { class: "block" },
    h(
      "header",
      {},
      withDevice && imei && deviceLink(imei),
      h("time", { datetime: event.received_at }, utc(event.received_at)),
      status ? badge(...(SESSION_STATUSES[status] ?? ["bad", `Status ${status}`])) : null,
      status === 0 && !payload && badge("plain", "Mailbox check"),
      muted(details.filter(Boolean).join(" · ")),
    ),
    eventBody(event),
  );
}

/** @param {SbdEvent} event */
export function eventBody({ payload, records, warnings, error, plugin, type }) {
  const decoded = [
    ...(error ? [problem("bad", error)] : []),
    ...warnings.map((warning) => problem("warn", warning)),
    ...records.slice(0, RECORDS_SHOWN).map(recordBlock),
  ];
  if (records.length > RECORDS_SHOWN) {
    decoded.push(
      muted(
        `And ${plural(records.length - RECORDS_SHOWN, "more record")}; `,
        code("burstline export"),
        " gives them all.",
      ),
    );
  }
  if (decoded.length === 0) {
    if (!payload) return null;
    if (type === "mo")
      decoded.push(
        muted(plugin ? "The plugin made no record of it." : "No plugin decodes this device."),
      );
  }
  return h(
    "div",
    { class: "beside" },
    payload ? hexDump(payload) : muted("No payload"),
    h("div", { class: "decoded" }, decoded),
  );
}

/** @type {(tone: "bad" | "warn", problem: Problem) => HTMLElement} */
export const problem = (tone, { code: name, message }) => notice(tone, code(name), " ", message);

/**
 * Three columns, so that the hex can be selected and copied alone.
 * @param {string} hex
 */
function hexDump(hex) {
  const lines = hex.match(new RegExp(`.{1,${2 * BYTES_PER_LINE}}`, "g")) ?? [];
  const printable = (/** @type {number} */ byte) =>
    byte >= 32 && byte < 127 ? String.fromCharCode(byte) : "·";
  const offsets = lines.map((_, at) => (at * BYTES_PER_LINE).toString(16).padStart(4, "0"));
  return h(
    "div",
    { class: "hex", role: "group", "aria-label": "Payload" },
    h("pre", { class: "offsets", "aria-hidden": "true" }, offsets.join("\n")),
    h("pre", {}, lines.map((line) => line.replace(/..(?!$)/g, "$& ")).join("\n")),
    h(
      "pre",
      { class: "muted" },
      lines.map((line) => octets(line).map(printable).join("")).join("\n"),
    ),
  );
}

/** @param {DecodedRecord} record */
function recordBlock({ kind, time, position, data }) {
  const isObject = typeof data === "object" && !Array.isArray(data);
  const fields = Object.entries(isObject ? (data ?? {}) : { data }).map(([name, value]) =>
    h("div", {}, h("dt", {}, name), h("dd", {}, valueOf(value))),
  );
  return h(
    "div",
    { class: "record" },
    h(
      "p",
      {},
      badge("info", kind),
      position && h("span", {}, place(position)),
      time && muted(utc(time)),
    ),
    fields.length > 0 && h("dl", {}, fields),
  );
}

/** @param {unknown} value */
function valueOf(value) {
  if (typeof value === "string") return value;
  const json = JSON.stringify(value, null, 1).replace(/\n */g, " ");
  if (typeof value !== "object" || value === null || json.length <= 80) return json;
  return h("details", {}, h("summary", {}, plural(Object.keys(value).length, "value")), json);
}
