// What is drawn on a map: a fleet's clusters, or one device's track.

import { svg } from "./dom.js";
import { compact, place, plural, utc } from "./format.js";
import { polyline } from "./map-base.js";
import { courseOf, isEstimate } from "./series.js";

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
    svg(
      "title",
      {},
      `${device.imei}\n${place(device)}${device.estimated ? "\nGateway's estimate" : ""}`,
    ),
    svg("circle", { class: "target", r: 12 }),
    svg("circle", { class: device.estimated ? "picked estimate" : "picked", r: 5 }),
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
  const course = courseOf(track);
  return (view) => {
    const joined = course.filter((fix) => view.covers(fix));
    const points = joined.length > 0 ? view.path(joined) : [];
    // A track that goes round the Earth leaves at one edge, and a copy of it enters at the other.
    const shifts = new Set(points.map((point) => view.shiftFor(point)));
    const lines = [...shifts].map((shift) =>
      svg("path", {
        class: course.some(isEstimate) ? "line estimate" : "line",
        d: polyline(points.map(({ x, y }) => view.toScreen({ x: x + shift, y }))),
      }),
    );
    const fixes = track.filter((fix) => view.covers(fix));
    const dots = fixes.slice(-MOST_DOTS).map((fix) => {
      const [{ x, y }, isLast] = [view.locate(fix), fix === course.at(-1)];
      const source = isEstimate(fix)
        ? `Gateway's estimate, within ${fix.cep_km} km`
        : "From the payload";
      const title = svg("title", {}, `${utc(fix.time)}\n${place(fix)}\n${source}`);
      const look = (isLast ? "picked" : "dot") + (isEstimate(fix) ? " estimate" : "");
      return svg(
        "circle",
        { class: look, cx: x, cy: y, r: isLast ? 6 : isEstimate(fix) ? 4 : 2.5 },
        title,
      );
    });
    return [...lines, ...dots];
  };
}
