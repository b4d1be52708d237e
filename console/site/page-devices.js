// Every device, on a map and in a list. Neither loads more than it shows: the server gathers
// positions on a grid, and does the searching.

import { get } from "./api.js";
import { fill, h } from "./dom.js";
import { count, place, plural } from "./format.js";
import { pagedList } from "./list.js";
import { clusterLayer } from "./map-layers.js";
import { WorldMap } from "./map.js";
import { poll } from "./poll.js";
import { rememberFilters } from "./route.js";
import {
  age,
  aside,
  badge,
  card,
  code,
  customerName,
  deviceLink,
  empty,
  errorSlot,
  heading,
  muted,
  table,
} from "./widgets.js";

/** @import { Visit } from "./route.js" */

const TYPING_PAUSE_MS = 250;
const GRID_CELLS = 64;

/** @param {Visit} visit */
export function devicesPage(visit) {
  return [heading("Devices"), fleetMap(visit), fleetList(visit)];
}

/** @param {Visit} visit */
function fleetMap({ signal }) {
  const [error, inView] = [errorSlot(), muted()];
  const map = new WorldMap("Map of devices", () => refresh());
  const refresh = poll({
    signal,
    every: 15_000,
    load: () => get("map", { ...map.bounds(), cells: GRID_CELLS }),
    /** @param {{cells: Cell[]}} answer */
    show({ cells }) {
      map.show(clusterLayer(cells, (at) => map.zoomInOn(at)));
      const shown = cells.reduce((sum, cell) => sum + (map.shows(cell) ? cell.count : 0), 0);
      fill(inView, `${plural(shown, "device")} in this area`);
    },
    report: error.report,
  });
  return card("Last positions", [inView, map.projections], error.element, map.element);
}

/** @param {Visit} visit */
function fleetList({ me, filters, signal }) {
  let typing = 0;
  const search = h("input", {
    type: "search",
    placeholder: "IMEI or name",
    "aria-label": "Search by IMEI or name",
    maxlength: 100,
    value: filters.get("q"),
    input() {
      clearTimeout(typing);
      typing = window.setTimeout(filter, TYPING_PAUSE_MS);
    },
  });
  const overdue = h("input", { type: "checkbox", checked: filters.has("overdue"), change: filter });
  const wanted = () => search.value.trim();
  const query = () => ({ q: wanted(), overdue: overdue.checked ? "true" : null });

  function filter() {
    if (signal.aborted) return;
    rememberFilters(query());
    list.restart();
  }

  function nothing() {
    if (wanted()) {
      const link = /^\d{15}$/.test(wanted())
        ? ["You can still open ", deviceLink(wanted()), "."]
        : ["Try a part of its IMEI or name."];
      return empty("No device matches", ...link);
    }
    return overdue.checked
      ? empty(
          "No device is overdue",
          "A device is overdue once it is silent for longer than its customer's ",
          code("expect_every"),
          ".",
        )
      : empty("No devices yet", "A device appears here with its first session.");
  }

  const layout = table(COLUMNS.filter(({ title }) => !(me.customer && title === "Customer")));
  const list = pagedList({
    signal,
    path: "devices",
    query,
    size: 25,
    every: 10_000,
    layout,
    nothing,
  });
  return card(
    "All devices",
    [h("label", { class: "check" }, overdue, "Overdue only"), search],
    list.element,
  );
}

/** @type {import("./widgets.js").Column<Device>[]} */
const COLUMNS = [
  { title: "Device", cell: ({ imei, name }) => [deviceLink(imei), name && aside(name)] },
  { title: "Customer", cell: ({ customer }) => customerName(customer) },
  {
    title: "Last seen",
    cell: (device) => [
      device.last_seen ? age(device.last_seen) : muted("Never"),
      " ",
      device.overdue && badge("warn", "Overdue"),
    ],
  },
  { title: "Position", cell: ({ position }) => (position ? place(position) : muted("Unknown")) },
  { title: "Messages", kind: "number", cell: ({ messages }) => count(messages) },
  { title: "Failed sessions", kind: "number", cell: (device) => count(device.failed_sessions) },
  { title: "Open MT", kind: "number", cell: (device) => count(device.open_mt) },
];
