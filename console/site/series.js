// Finds tracks and numeric fields in a device's events.

/** @typedef {{time: number, value: number}} Reading */
/** @typedef {Place & {time: number, cep_km?: number}} Fix Only the gateway's estimate has a CEP. */

/** A plugin can emit any JSON, and a menu cannot hold any number of fields. */
const MAX_FIELDS = 1000;
const POOR_LOCATION = 2;
/** As on the server, a fix that is dated more than this after its session is left out. */
const MAX_CLOCK_LEAD_MS = 3_600_000;

/**
 * One event for each message, as last decoded, and newest first.
 * @param {SbdEvent[]} events
 */
export function latestRevisions(events) {
  /** @type {Map<string, SbdEvent>} */
  const latest = new Map();
  for (const event of events) {
    if (event.revision > (latest.get(event.id)?.revision ?? -1)) latest.set(event.id, event);
  }
  return [...latest.values()].sort((a, b) => Date.parse(b.received_at) - Date.parse(a.received_at));
}

/**
 * The positions in payloads, and the gateway's estimate for each session that has none. Oldest first.
 * @param {SbdEvent[]} events Newest first.
 * @returns {Fix[]}
 */
export function trackOf(events) {
  /** A receiver with no fix may report 0, 0. */
  const isKnown = (/** @type {Place} */ place) => place.latitude !== 0 || place.longitude !== 0;
  const track = events.toReversed().flatMap((event) => {
    const { records, location, session } = event;
    const fixes = records
      .flatMap((record) =>
        record.position ? [{ ...record.position, time: timeOf(event, record) }] : [],
      )
      .filter((fix) => isKnown(fix) && fix.time <= timeOf(event) + MAX_CLOCK_LEAD_MS);
    if (fixes.length > 0) return fixes;
    const isUsable = location && isKnown(location) && session?.status !== POOR_LOCATION;
    return isUsable ? [{ ...location, time: timeOf(event) }] : [];
  });
  return track.sort(byTime);
}

/** @param {Fix} fix */
export const isEstimate = (fix) => fix.cep_km !== undefined;

/**
 * What the line of a track joins. Estimates are kilometres off, so they count only if they are all
 * that there is.
 * @param {Fix[]} track
 */
export const courseOf = (track) =>
  track.every(isEstimate) ? track : track.filter((fix) => !isEstimate(fix));

/**
 * The readings of each field, oldest first, under names such as `fix.battery.volts`. The records'
 * data comes first, then positions and what the session says, and last the elements of arrays.
 * @param {SbdEvent[]} events Newest first.
 */
export function numericFields(events) {
  /** @type {Map<string, Reading[]>} */
  const fields = new Map();
  /** @type {(name: string, value: unknown, time: number, inArrays?: boolean) => void} */
  const add = (name, value, time, inArrays = false) => {
    for (const [path, number] of numbersIn(value, name)) {
      if (path.includes("[") !== inArrays) continue;
      if (!fields.has(path) && fields.size < MAX_FIELDS) fields.set(path, []);
      fields.get(path)?.push({ time, value: number });
    }
  };
  const inOrder = events.toReversed();
  const records = inOrder.flatMap((event) =>
    event.records.map((record) => ({ ...record, at: timeOf(event, record) })),
  );
  for (const { kind, data, at } of records) add(kind, data, at);
  for (const { kind, position, at } of records) add(`${kind}.position`, position, at);
  for (const event of inOrder) {
    const { payload, session, location } = event;
    add(
      "session",
      { payload_bytes: payload.length / 2, momsn: session?.momsn, location },
      timeOf(event),
    );
  }
  for (const { kind, data, at } of records) add(kind, data, at, true);
  for (const readings of fields.values()) readings.sort(byTime);
  return fields;
}

/**
 * The field to plot first. One with fractions is a measurement, where the rest may be counters.
 * @param {Map<string, Reading[]>} fields
 */
export function likeliestField(fields) {
  const isMeasured = (/** @type {[string, Reading[]]} */ [name, readings]) =>
    !/(lat|long)itude$/.test(name) && readings.some(({ value }) => !Number.isInteger(value));
  return ([...fields].find(isMeasured) ?? [...fields][0])?.[0] ?? "";
}

/**
 * @param {unknown} value
 * @param {string} path
 * @returns {Generator<[string, number]>}
 */
function* numbersIn(value, path) {
  if (typeof value === "number" && Number.isFinite(value)) yield [path, value];
  if (typeof value !== "object" || value === null) return;
  for (const [key, inner] of Object.entries(value)) {
    yield* numbersIn(inner, Array.isArray(value) ? `${path}[${key}]` : `${path}.${key}`);
  }
}

/** @type {(event: SbdEvent, record?: DecodedRecord) => number} */
const timeOf = (event, record) =>
  Date.parse(record?.time ?? event.session?.time ?? event.received_at);

/** @type {(a: {time: number}, b: {time: number}) => number} */
const byTime = (a, b) => a.time - b.time;
