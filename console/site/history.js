// A device's recent sessions, as a track and as a plot of one field.

import { timeChart } from "./chart.js";
import { fill, h } from "./dom.js";
import { plural } from "./format.js";
import { loadPage } from "./list.js";
import { trackLayer } from "./map-layers.js";
import { WorldMap } from "./map.js";
import { poll } from "./poll.js";
import { isEstimate, latestRevisions, likeliestField, numericFields, trackOf } from "./series.js";
import { card, errorSlot, muted, select } from "./widgets.js";

const DEPTHS = [50, 200, 1000];

/**
 * @param {string} imei
 * @param {AbortSignal} signal
 */
export function historyCards(imei, signal) {
  /** @type {SbdEvent[]} Newest first. */
  let events = [];
  /** @type {ReturnType<typeof numericFields>} */
  let fields = new Map();

  const [error, caption] = [errorSlot(), muted()];
  const map = new WorldMap("Track of the device");
  const chart = timeChart("Plot of the field", "Nothing to plot yet");
  const field = select("Field to plot", [], "", plot);
  const depth = select(
    "Sessions to show",
    DEPTHS.map((size) => [String(size), `Last ${plural(size, "session")}`]),
    "200",
    () => {
      events = [];
      refresh();
    },
  );

  function plot() {
    chart.show(fields.get(field.value) ?? []);
  }

  /** @param {Listing<SbdEvent>} page */
  function show({ items }) {
    events = latestRevisions([...items, ...events]).slice(0, Number(depth.value));
    const track = trackOf(events);
    const estimates = track.filter(isEstimate).length;
    const parts = [
      track.length > estimates && `● ${plural(track.length - estimates, "position")} from payloads`,
      estimates > 0 && `○ ${plural(estimates, "gateway estimate")}`,
    ];
    fill(caption, parts.filter(Boolean).join(" · ") || "No positions");
    map.show(trackLayer(track));
    map.follow(track);

    const chosen = field.value;
    fields = numericFields(events);
    fill(
      field,
      [...fields.keys()].map((name) => h("option", { value: name }, name)),
    );
    field.value = fields.has(chosen) ? chosen : likeliestField(fields);
    field.hidden = fields.size === 0;
    plot();
  }

  const load = () =>
    loadPage(
      "events",
      { imei, type: "mo", since: events[0]?.received_at },
      Number(depth.value),
      null,
    );
  const refresh = poll({ signal, load, show, report: error.report });
  const element = h(
    "div",
    { class: "halves" },
    card("Track", [caption, map.projections], error.element, map.element),
    card("Plot", [field, depth], chart.element),
  );
  return { element, refresh };
}
