// Numbers, times and places as short text. Times are in UTC, as the gateway's and the logs' are.

const WHOLE = new Intl.NumberFormat("en");
const THREE_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact" });

/** @param {number} number */
export const count = (number) => WHOLE.format(number);

/** @param {number} number */
export const rough = (number) => THREE_DIGITS.format(number);

/** @param {number} number */
export const compact = (number) => COMPACT.format(number);

/** @type {(number: number, noun: string) => string} */
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @param {number} size */
export function bytes(size) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(size || 1) / 10), units.length - 1);
  return `${power ? rough(size / 1024 ** power) : count(size)} ${units[power]}`;
}

/** @param {number} micros */
export function latency(micros) {
  if (micros < 1e3) return `${rough(micros)} µs`;
  return micros < 1e6 ? `${rough(micros / 1e3)} ms` : `${rough(micros / 1e6)} s`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)} h`;
  return plural(Math.floor(seconds / 86400), "day");
}

/** @param {string} time */
export function ago(time) {
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  if (seconds < -60) return `in ${duration(-seconds)}`;
  return seconds < 5 ? "just now" : `${duration(seconds)} ago`;
}

/** @param {string | number} time */
export function utc(time) {
  const date = new Date(time);
  return Number.isNaN(date.getTime())
    ? String(time)
    : `${date.toISOString().slice(0, -5).replace("T", " ")} UTC`;
}

/** @type {(degrees: number, digits: number) => string} */
export const latitude = (degrees, digits) =>
  `${Math.abs(degrees).toFixed(digits)}°${degrees < 0 ? "S" : degrees ? "N" : ""}`;

/** @type {(degrees: number, digits: number) => string} */
export const longitude = (degrees, digits) =>
  `${Math.abs(degrees).toFixed(digits)}°${degrees % 180 === 0 ? "" : degrees < 0 ? "W" : "E"}`;

/** @param {Place} at */
export const place = (at) => `${latitude(at.latitude, 4)} ${longitude(at.longitude, 4)}`;

/** @param {string} hex */
export const octets = (hex) => (hex.match(/../g) ?? []).map((pair) => parseInt(pair, 16));

/**
 * The payload as text, if all of it is printable ASCII.
 * @param {string} hex
 */
export function asText(hex) {
  const text = String.fromCharCode(...octets(hex));
  return /^[ -~\r\n\t]+$/.test(text) ? text : null;
}
