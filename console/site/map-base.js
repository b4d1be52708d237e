// What lies under the markers: the land, and lines of latitude and longitude.

import { multiples, roundStep } from "./chart.js";
import { svg } from "./dom.js";
import { latitude, longitude } from "./format.js";
import { wrap } from "./projection.js";

/** @import { Point, Projection, Viewport } from "./projection.js" */

/** The least distance between lines, in pixels. */
const SPACING = 80;
const POINTS_PER_LINE = 90;

/** @type {Promise<[number, number][][]> | undefined} Rings of longitude and latitude. */
let land;

/** @type {(points: Point[], digits?: number) => string} */
export const polyline = (points, digits = 1) =>
  points
    .map(({ x, y }, at) => `${at ? "L" : "M"}${x.toFixed(digits)} ${y.toFixed(digits)}`)
    .join("");

/**
 * The land on a projection's plane. If the outline cannot be had, the map does without, and the
 * next one asks again.
 * @param {Projection} projection
 */
export async function landPath({ project, pole }) {
  land ??= fetch(new URL("land.json", import.meta.url)).then((response) => response.json());
  const rings = await land.catch(() => void (land = undefined));
  const paths = (rings ?? []).map((ring) => {
    const [start, end] = [ring[0][0], ring[ring.length - 1][0]];
    const isAntarctica = Math.abs(end - start) > 180;
    // Seen from the north, it would enclose the rest of the Earth.
    if (isAntarctica && pole === 1) return "";
    const closed = isAntarctica && !pole ? [...ring, [end, -90], [start, -90]] : ring;
    return `${polyline(
      closed.map(([longitude, latitude]) => project({ latitude, longitude })),
      2,
    )}z`;
  });
  return paths.join("");
}

/** @param {Viewport} view */
export function graticule(view) {
  const { pole, project } = view.projection;
  const { west, south, east, north } = view.bounds();
  const span = east > west ? east - west : east - west + 360;
  // On the flat map, the meridians are counted from its left edge.
  const [from, to] = pole
    ? [west, west + span]
    : [-1, 1].map((side) => view.centre.x + (side * view.width) / 2 / view.scale);
  const parallelStep = degreeStep(SPACING / view.scale);
  const meridianStep = pole ? degreeStep(span / 12) : parallelStep;
  const [outer, inner] = pole === -1 ? [north, south] : [south, north];

  /** @type {(place: (share: number) => Place) => Point[]} */
  const trace = (place) =>
    Array.from({ length: POINTS_PER_LINE + 1 }, (_, at) =>
      view.toScreen(project(place(at / POINTS_PER_LINE))),
    );
  const digits = (/** @type {number} */ step) => Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
  const parallels = multiples(south, north, parallelStep)
    .filter((degrees) => Math.abs(degrees) < 90)
    .map((degrees) => ({
      text: latitude(degrees, digits(parallelStep)),
      points: trace((share) => ({ latitude: degrees, longitude: from + share * (to - from) })),
    }));
  const meridians = multiples(from, to - 1e-6, meridianStep).map((degrees) => ({
    text: longitude(wrap(degrees), digits(meridianStep)),
    points: trace((share) => ({ latitude: outer + share * (inner - outer), longitude: degrees })),
  }));

  const lines = [...parallels, ...meridians];
  // Labels keep clear of each other, and of the credit in the corner.
  const taken = [20, 70, 120].map((inset) => ({ x: view.width - inset, y: view.height }));
  const labels = lines.flatMap(({ text, points }) => {
    const at = points.find((point) => view.contains(point));
    if (!at || taken.some(({ x, y }) => Math.abs(x - at.x) < 50 && Math.abs(y - at.y) < 16))
      return [];
    taken.push(at);
    return [
      svg(
        "text",
        { x: Math.min(at.x + 4, view.width - 7 * text.length), y: Math.max(at.y - 4, 12) },
        text,
      ),
    ];
  });
  return [
    svg("path", { class: "grid", d: lines.map(({ points }) => polyline(points)).join("") }),
    ...labels,
    beyond(view),
  ];
}

/** @type {(least: number) => number} A step that divides the circle. */
const degreeStep = (least) =>
  least <= 10 ? roundStep(least) : ([15, 30, 60].find((step) => step >= least) ?? 90);

/**
 * Covers what is off the Earth, or in the other hemisphere.
 * @param {Viewport} view
 */
function beyond(view) {
  const [{ x, y }, radius] = [view.toScreen({ x: 0, y: 0 }), 90 * view.scale];
  const earth = view.projection.pole
    ? `M${x - radius} ${y}a${radius} ${radius} 0 0 0 ${2 * radius} 0a${radius} ${radius} 0 0 0 ${-2 * radius} 0`
    : `M-1 ${y - radius}H${view.width + 1}V${y + radius}H-1z`;
  return svg("path", {
    class: "beyond",
    d: `M-1 -1H${view.width + 1}V${view.height + 1}H-1z${earth}`,
  });
}
