// A map that pans and zooms, with one layer of markers on it.

import { fill, h, svg } from "./dom.js";
import { graticule, landPath } from "./map-base.js";
import { listenForGestures } from "./map-gestures.js";
import { PROJECTIONS, Viewport, WORLD } from "./projection.js";

/** @import { Point, Projection } from "./projection.js" */
/** @typedef {(view: Viewport) => SVGElement[]} Layer */

/** The view counts as settled after this long without a move. */
const SETTLE_MS = 200;
/** A track that stays beyond this latitude is shown from above the pole. */
const POLAR_LATITUDE = 66;
const STILL = { x: 0, y: 0 };

export class WorldMap {
  #view = new Viewport();
  /** @type {Layer} */
  #layer = () => [];
  /** @type {Place[]} What Reset shows. */
  #home = [];
  /** Until it is moved, the map keeps its home in view as its size changes. */
  #moved = false;
  #settling = 0;
  #settled;
  #surface;

  #land = svg("g", { class: "land" });
  #grid = svg("g", { "aria-hidden": "true" });
  #marks = svg("g");
  #choices = PROJECTIONS.map((projection) =>
    h("button", { type: "button", click: () => this.#project(projection) }, projection.name),
  );

  /** The buttons that choose the projection, for the owner to place. */
  projections = h(
    "div",
    { class: "segments", role: "group", "aria-label": "Projection" },
    this.#choices,
  );

  /**
   * @param {string} label
   * @param {() => unknown} [settled] Called once the map shows another area.
   */
  constructor(label, settled = () => {}) {
    this.#settled = settled;
    const surface = h(
      "div",
      {
        class: "canvas",
        tabindex: 0,
        role: "application",
        "aria-label": `${label}. The arrow keys move it; plus and minus zoom.`,
      },
      svg("svg", {}, this.#land, this.#grid, this.#marks),
    );
    /** @type {(sign: string, name: string, click: () => void) => HTMLElement} */
    const control = (sign, name, click) =>
      h("button", { type: "button", class: "icon", "aria-label": name, title: name, click }, sign);
    this.element = h(
      "div",
      { class: "map" },
      h(
        "div",
        { class: "zoom" },
        control("+", "Zoom in", () => this.#adjust(STILL, 2)),
        control("−", "Zoom out", () => this.#adjust(STILL, 0.5)),
        control("⌂", "Reset the view", () => this.#project(this.#view.projection)),
      ),
      surface,
      h("small", { class: "credit" }, "Made with Natural Earth"),
    );
    this.#surface = surface;
    listenForGestures(surface, (slide, factor, about) => this.#adjust(slide, factor, about));
    new ResizeObserver(() => this.#resize(surface)).observe(surface);
    this.#project(WORLD);
  }

  bounds() {
    return this.#view.bounds();
  }

  /** @param {Place} place */
  shows(place) {
    return this.#view.shows(place);
  }

  /** @param {Layer} layer */
  show(layer) {
    this.#layer = layer;
    this.#draw();
  }

  /**
   * Keeps all of a growing track in view, unless the reader has moved the map. The first
   * positions choose the projection.
   * @param {Place[]} places
   */
  follow(places) {
    const isFirst = this.#home.length === 0 && places.length > 0;
    this.#home = places;
    if (!isFirst) return this.#resize(this.#surface);
    const polar = PROJECTIONS.find(({ pole }) =>
      places.every(({ latitude }) => latitude * pole > POLAR_LATITUDE),
    );
    this.#project(polar ?? WORLD);
  }

  /** @param {Point} point Of the screen. */
  zoomInOn({ x, y }) {
    this.#surface.focus({ preventScroll: true });
    this.#adjust({ x: this.#view.width / 2 - x, y: this.#view.height / 2 - y }, 4);
  }

  /** @param {Projection} projection */
  #project(projection) {
    this.#view.projection = projection;
    this.#view.frame(this.#home);
    this.#moved = false;
    this.#choices.forEach(
      (choice, at) => (choice.ariaPressed = String(PROJECTIONS[at] === projection)),
    );
    fill(this.#land);
    landPath(projection).then((d) => {
      if (projection !== this.#view.projection) return;
      const shifts = projection.pole ? [0] : [-360, 0, 360];
      fill(
        this.#land,
        shifts.map((shift) => svg("path", { d, transform: `translate(${shift})` })),
      );
    });
    this.#changed();
  }

  /** @param {HTMLElement} surface */
  #resize({ clientWidth, clientHeight }) {
    if (!clientWidth) return;
    const view = Object.assign(this.#view, { width: clientWidth, height: clientHeight });
    if (this.#moved) view.moveTo(view.centre, view.scale);
    else view.frame(this.#home);
    this.#changed();
  }

  /**
   * @param {Point} slide
   * @param {number} factor
   * @param {Point} [about]
   */
  #adjust(slide, factor, about) {
    this.#moved = true;
    this.#view.adjust(slide, factor, about);
    this.#changed();
  }

  #changed() {
    this.#draw();
    clearTimeout(this.#settling);
    this.#settling = window.setTimeout(this.#settled, SETTLE_MS);
  }

  #draw() {
    const view = this.#view;
    const origin = view.toScreen(STILL);
    this.#land.setAttribute("transform", `translate(${origin.x} ${origin.y}) scale(${view.scale})`);
    this.#grid.replaceChildren(...graticule(view));
    fill(this.#marks, this.#layer(view));
  }
}
