// What is drawn on a map: a fleet's clusters, or one device's track.

import { svg } from "./dom.js";
import { compact, place, plural, utc } from "./format.js";
import { polyline } from "./map-base.js";

/** @import { Layer } from "./map.js" */
/** @import { Point } from "./projection.js" */

/** In pixels: clusters keep this far apart, and lone devices a third of it. */
const CLUSTER_SPACING = 44;
const MOST_DOTS = 300;

/**
 * Cells that would overlap on the screen, as all do near a pole, join the largest of them.
 * The markers are not in the tab order: the list below has the same links.
 * @param {Cell[]} cells
 * @param {(at: Point) => void} zoomIn
 * @returns {Layer}
 */
export function clusterLayer(cells, zoomIn) {
  const largestFirst = cells.toSorted((a, b) => b.count - a.count);
  return (view) => {
    /** @type {(Cell & Point)[]} */
    const clusters = [];
    for (const cell of largestFirst) {
      if (!view.shows(cell)) continue;
      const at = view.locate(cell);
      const near = clusters.find(
        ({ x, y, count }) => Math.hypot(x - at.x, y - at.y) < CLUSTER_SPACING / (count > 1 ? 1 : 3),
      );
      if (near) near.count += cell.count;
      else clusters.push({ ...cell, ...at });
    }
    return clusters.map((cluster) =>
      cluster.count === 1 ? deviceMarker(cluster) : clusterMarker(cluster, zoomIn),
    );
  };
}

/** @param {Cell & Point} device */
function deviceMarker(device) {
  return svg(
    "a",
    {
      class: "device",
      href: `#/devices/${device.imei}`,
      tabindex: -1,
      transform: `translate(${device.x} ${device.y})`,
    },
    svg("title", {}, `${device.imei}\n${place(device)}`),
    svg("circle", { class: "target", r: 12 }),
    svg("circle", { class: "picked", r: 5 }),
  );
}

/** @type {(cluster: Cell & Point, zoomIn: (at: Point) => void) => SVGElement} */
function clusterMarker({ x, y, count }, zoomIn) {
  return svg(
    "g",
    { class: "cluster", transform: `translate(${x} ${y})`, click: () => zoomIn({ x, y }) },
    svg("title", {}, plural(count, "device")),
    svg("circle", { r: Math.min(9 + 2.4 * Math.log10(count), 20) }),
    svg("text", { y: 3.5 }, compact(count)),
  );
}

/**
 * @param {import("./series.js").Fix[]} track Oldest first.
 * @returns {Layer}
 */
export function trackLayer(track) {
  return (view) => {
    const fixes = track.filter((fix) => view.covers(fix));
    if (fixes.length === 0) return [];
    const points = view.path(fixes);
    // A track that goes round the Earth leaves at one edge, and a copy of it enters at the other.
    const shifts = new Set(points.map((point) => view.shiftFor(point)));
    const lines = [...shifts].map((shift) =>
      svg("path", {
        class: "line",
        d: polyline(points.map(({ x, y }) => view.toScreen({ x: x + shift, y }))),
      }),
    );
    const dots = fixes.slice(-MOST_DOTS).map((fix) => {
      const [{ x, y }, isLast] = [view.locate(fix), fix === track.at(-1)];
      const title = svg("title", {}, `${utc(fix.time)}\n${place(fix)}`);
      return svg(
        "circle",
        { class: isLast ? "picked" : "dot", cx: x, cy: y, r: isLast ? 6 : 2.5 },
        title,
      );
    });
    return [...lines, ...dots];
  };
}
