// A line chart over time. The pointer or the arrow keys pick a reading to show in full.

import { fill, h, svg } from "./dom.js";
import { utc } from "./format.js";

/** @import { Reading } from "./series.js" */

const MARGIN = { top: 10, right: 20, bottom: 26 };
const DIGIT_WIDTH = 7;
const MOST_DOTS = 60;
const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const TIME_STEPS = [
  1,
  2,
  5,
  10,
  30,
  MINUTE,
  2 * MINUTE,
  5 * MINUTE,
  15 * MINUTE,
  30 * MINUTE,
  HOUR,
  3 * HOUR,
  6 * HOUR,
  12 * HOUR,
];

/**
 * @param {string} label
 * @param {string} placeholder Shown while there are no readings.
 */
export function timeChart(label, placeholder) {
  /** @type {Reading[]} */
  let readings = [];
  /** @type {{since?: number, area?: boolean}} */
  let style = {};
  /** @type {number | null} */
  let picked = null;
  /** @type {number[]} */
  let xs = [];

  const picture = svg("svg", { "aria-hidden": "true" });
  const readout = h("output");
  const canvas = h(
    "div",
    {
      class: "canvas",
      tabindex: 0,
      role: "application",
      "aria-label": `${label}. The arrow keys step through it.`,
    },
    picture,
  );

  function draw() {
    const { clientWidth: width, clientHeight: height } = canvas;
    const shown = Math.min(picked ?? Infinity, readings.length - 1);
    const reading = readings[shown];
    readout.ariaLive = picked === null ? "off" : "polite";
    fill(readout, reading && [h("b", {}, String(reading.value)), ` at ${utc(reading.time)}`]);
    if (!reading || !width) {
      return fill(
        picture,
        svg("text", { x: "50%", y: "50%", "text-anchor": "middle" }, placeholder),
      );
    }

    const levels = valueTicks(readings, style.area ?? false, height / 55);
    const left = 24 + DIGIT_WIDTH * Math.max(...levels.map(({ text }) => text.length));
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const [first, last] = [
      Math.min(readings[0].time, style.since ?? Infinity),
      readings[readings.length - 1].time,
    ];
    const [from, to] = first < last ? [first, last] : [first - 30_000, last + 30_000];
    const x = scale(from, to, left, right);
    const y = scale(levels[0].value, levels[levels.length - 1].value, bottom, MARGIN.top);
    xs = readings.map(({ time }) => x(time));
    const line = `M${readings.map(({ value }, at) => `${xs[at].toFixed(1)} ${y(value).toFixed(1)}`).join("L")}`;
    const dots = readings.length <= MOST_DOTS && !style.area ? readings : [];
    const times = timeTicks(from, to, (right - left) / 100).filter(
      ({ value }) => x(value) < width - 30,
    );

    picture.replaceChildren(
      svg("path", {
        class: "grid",
        d: levels.map(({ value }) => `M${left} ${Math.round(y(value)) + 0.5}H${right}`).join(""),
      }),
      ...levels.map(({ value, text }) =>
        svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, text),
      ),
      ...times.map(({ value, text }) =>
        svg("text", { x: x(value), y: height - 8, "text-anchor": "middle" }, text),
      ),
      svg("path", { class: "area", d: style.area && `${line}V${bottom}H${xs[0]}z` }),
      svg("path", { class: "line", d: line }),
      ...dots.map(({ value }, at) =>
        svg("circle", { class: "dot", cx: xs[at], cy: y(value), r: 2.5 }),
      ),
      svg("circle", { class: "picked", cx: xs[shown], cy: y(reading.value), r: 4.5 }),
    );
  }

  /** @param {number | null} index */
  function pick(index) {
    picked = index === null ? null : Math.max(0, Math.min(index, readings.length - 1));
    draw();
  }

  canvas.addEventListener("pointermove", ({ clientX }) => {
    const x = clientX - canvas.getBoundingClientRect().left;
    pick(
      xs.reduce((best, _, at) => (Math.abs(xs[at] - x) < Math.abs(xs[best] - x) ? at : best), 0),
    );
  });
  canvas.addEventListener("keydown", (event) => {
    const at = picked ?? readings.length - 1;
    const wanted = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: Infinity }[event.key];
    if (wanted === undefined || event.altKey) return;
    event.preventDefault();
    pick(wanted);
  });
  for (const name of ["pointerleave", "blur"]) canvas.addEventListener(name, () => pick(null));
  new ResizeObserver(draw).observe(canvas);

  return {
    element: h("div", { class: "chart" }, readout, canvas),
    /**
     * @param {Reading[]} oldestFirst
     * @param {typeof style} [wanted] `since` extends the time axis; `area` starts the other at zero.
     */
    show(oldestFirst, wanted = {}) {
      [readings, style] = [oldestFirst, wanted];
      draw();
    },
  };
}

/** @type {(from: number, to: number, start: number, end: number) => (value: number) => number} */
const scale = (from, to, start, end) => (value) =>
  start + ((value - from) / (to - from)) * (end - start);

/**
 * The smallest 1, 2 or 5 times a power of ten that is at least `least`.
 * @param {number} least
 */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

/**
 * The multiples of `step` from `from` to `to`.
 * @type {(from: number, to: number, step: number) => number[]}
 */
export function multiples(from, to, step) {
  const first = Math.ceil(from / step - 1e-9);
  return Array.from(
    { length: Math.floor(to / step + 1e-9) - first + 1 },
    (_, at) => (first + at) * step,
  );
}

/**
 * Round values that enclose all readings.
 * @param {Reading[]} readings
 * @param {boolean} fromZero
 * @param {number} about How many are wanted.
 */
function valueTicks(readings, fromZero, about) {
  // The clamp keeps the span between any two values finite.
  const values = readings.map(({ value }) => Math.max(-1e300, Math.min(value, 1e300)));
  let low = values.reduce((a, b) => Math.min(a, b), fromZero ? 0 : Infinity);
  let high = values.reduce((a, b) => Math.max(a, b), fromZero ? 1 : -Infinity);
  if (high - low <= Math.abs(high) * 1e-10) {
    const room = Math.abs(high) / 10 || 1;
    [low, high] = [low - room, high + room];
  }
  const step = roundStep((high - low) / Math.max(about, 2));
  const notation = Math.max(-low, high) >= 1e12 || step < 1e-7 ? "scientific" : "standard";
  const format = new Intl.NumberFormat("en", {
    notation,
    maximumSignificantDigits: 12,
    signDisplay: "negative",
  });
  return multiples(Math.floor(low / step) * step, Math.ceil(high / step) * step, step).map(
    (value) => ({ value, text: format.format(value) }),
  );
}

/** @type {(from: number, to: number, most: number) => {value: number, text: string}[]} */
function timeTicks(from, to, most) {
  const least = (to - from) / 1000 / Math.max(most, 2);
  const step =
    TIME_STEPS.find((seconds) => seconds >= least) ?? DAY * roundStep(Math.max(least / DAY, 1));
  return multiples(from, to, step * 1000).map((value) => {
    const [date, clock] = utc(value).split(" ");
    return {
      value,
      text: value % (DAY * 1000) === 0 ? date : clock.slice(0, step < MINUTE ? 8 : 5),
    };
  });
}
