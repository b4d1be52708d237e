// The geometry of the map. A projection lays the Earth on a plane whose unit is a degree of
// latitude and whose y grows downwards; a viewport is the part of that plane on the screen.

/** @typedef {{x: number, y: number}} Point */
/** @typedef {{left: number, top: number, right: number, bottom: number}} Box */
/** @typedef {{west: number, south: number, east: number, north: number}} Bounds West of east, unless they span the date line. */

/**
 * @typedef {object} Projection
 * @property {string} name
 * @property {0 | 1 | -1} pole The one in the middle, if any. Without one, the plane repeats every 360 units.
 * @property {(place: Place) => Point} project
 * @property {(box: Box) => Bounds} bounds What a part of the plane may show.
 */

const RADIANS = Math.PI / 180;
/** Pixels of room beyond the Earth, so that a marker on a pole shows whole. */
const MARGIN = 18;
/** In pixels to a degree: about a metre to the pixel. */
const LARGEST_SCALE = 100_000;
/** A lone position is shown with this many degrees around it; a short track with a hundredth. */
const LONE_SPAN = 20;

/** @type {(value: number, low: number, high: number) => number} */
const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

/** @type {(degrees: number) => number} The same direction, from -180 to 180. */
export const wrap = (degrees) => degrees - 360 * Math.round(degrees / 360);

/** @type {Projection} */
export const WORLD = {
  name: "World",
  pole: 0,
  project: ({ latitude, longitude }) => ({ x: longitude, y: -latitude }),
  bounds: ({ left, top, right, bottom }) => ({
    ...(right - left > 359.99
      ? { west: -180, east: 180 }
      : { west: wrap(left), east: wrap(right) }),
    south: Math.max(-bottom, -90),
    north: Math.min(-top, 90),
  }),
};

/**
 * One hemisphere, with true distances from its pole.
 * @param {string} name
 * @param {1 | -1} pole
 * @returns {Projection}
 */
function polar(name, pole) {
  /** @type {(x: number, y: number) => number} */
  const longitudeAt = (x, y) => Math.atan2(x, pole * y) / RADIANS;
  return {
    name,
    pole,
    project({ latitude, longitude }) {
      const [radius, angle] = [90 - pole * latitude, longitude * RADIANS];
      return { x: radius * Math.sin(angle), y: pole * radius * Math.cos(angle) };
    },
    bounds({ left, top, right, bottom }) {
      const corners = [left, right].flatMap((x) => [top, bottom].map((y) => ({ x, y })));
      const nearest = Math.hypot(clamp(0, left, right), clamp(0, top, bottom));
      const farthest = Math.max(...corners.map(({ x, y }) => Math.hypot(x, y)));
      const latitudes = [nearest, farthest].map((radius) => pole * Math.max(90 - radius, 0));
      const middle = longitudeAt((left + right) / 2, (top + bottom) / 2);
      const turns = corners.map(({ x, y }) => wrap(longitudeAt(x, y) - middle));
      return {
        west: nearest ? wrap(middle + Math.min(...turns)) : -180,
        east: nearest ? wrap(middle + Math.max(...turns)) : 180,
        south: Math.min(...latitudes),
        north: Math.max(...latitudes),
      };
    },
  };
}

export const PROJECTIONS = [WORLD, polar("Arctic", 1), polar("Antarctic", -1)];

export class Viewport {
  projection = WORLD;
  centre = { x: 0, y: 0 };
  /** Pixels to a unit of the plane. */
  scale = 0;
  width = 360;
  height = 180;

  /**
   * Moves as near to this centre and scale as possible, while it keeps the Earth in view.
   * @param {Point} centre
   * @param {number} scale
   */
  moveTo({ x, y }, scale) {
    const { pole } = this.projection;
    const smallest = Math.min(this.width / (pole ? 180 : 360), (this.height - 2 * MARGIN) / 180);
    this.scale = clamp(scale, smallest, LARGEST_SCALE);
    const edge = 90 + MARGIN / this.scale;
    const reach = (/** @type {number} */ pixels) => Math.max(0, edge - pixels / 2 / this.scale);
    this.centre = {
      x: pole ? clamp(x, -reach(this.width), reach(this.width)) : wrap(x),
      y: clamp(y, -reach(this.height), reach(this.height)),
    };
  }

  /**
   * Slides the picture by some pixels, then magnifies it about a point of the screen.
   * @param {Point} slide
   * @param {number} factor
   * @param {Point} about
   */
  adjust(slide, factor, about = { x: this.width / 2, y: this.height / 2 }) {
    const { centre, scale } = this;
    this.moveTo(centre, scale * factor);
    const shrink = 1 / scale - 1 / this.scale;
    const x = centre.x - slide.x / scale + (about.x - this.width / 2) * shrink;
    const y = centre.y - slide.y / scale + (about.y - this.height / 2) * shrink;
    this.moveTo({ x, y }, this.scale);
  }

  /**
   * Shows all of a track, or with none to show, all that the projection has.
   * @param {Place[]} places
   */
  frame(places) {
    const points = this.path(places.filter((place) => this.covers(place)));
    if (points.length === 0)
      return this.moveTo({ x: 0, y: 0 }, this.projection.pole ? this.height / 100 : 0);
    const [x, y] = /** @type {const} */ (["x", "y"]).map((axis) => {
      const low = points.reduce((least, point) => Math.min(least, point[axis]), Infinity);
      const high = points.reduce((most, point) => Math.max(most, point[axis]), -Infinity);
      return { middle: (low + high) / 2, span: high - low };
    });
    const least = x.span || y.span ? LONE_SPAN / 100 : LONE_SPAN;
    const scale =
      0.7 * Math.min(this.width / Math.max(x.span, least), this.height / Math.max(y.span, least));
    this.moveTo({ x: x.middle, y: y.middle }, scale);
  }

  /** @param {Place} place */
  covers(place) {
    return place.latitude * this.projection.pole >= 0;
  }

  /**
   * The points of the plane along a track, each step taking the short way round the Earth.
   * @param {Place[]} places
   */
  path(places) {
    let longitude = places[0]?.longitude;
    return places.map((place) => {
      longitude += wrap(place.longitude - longitude);
      return this.projection.project({ latitude: place.latitude, longitude });
    });
  }

  /** @param {Point} point Of the plane. */
  toScreen({ x, y }) {
    return {
      x: (x - this.centre.x) * this.scale + this.width / 2,
      y: (y - this.centre.y) * this.scale + this.height / 2,
    };
  }

  /**
   * How many units to add to the x of a point to get its copy nearest to the middle.
   * @param {Point} point Of the plane.
   */
  shiftFor({ x }) {
    return this.projection.pole ? 0 : 360 * Math.round((this.centre.x - x) / 360);
  }

  /**
   * Where on the screen a place is.
   * @param {Place} place
   */
  locate(place) {
    const point = this.projection.project(place);
    return this.toScreen({ x: point.x + this.shiftFor(point), y: point.y });
  }

  /** @param {Place} place */
  shows(place) {
    return this.covers(place) && this.contains(this.locate(place));
  }

  /** @param {Point} point Of the screen. */
  contains({ x, y }) {
    return x >= -1 && x <= this.width + 1 && y >= -1 && y <= this.height + 1;
  }

  bounds() {
    const [{ x, y }, across, down] = [
      this.centre,
      this.width / 2 / this.scale,
      this.height / 2 / this.scale,
    ];
    return this.projection.bounds({
      left: x - across,
      right: x + across,
      top: y - down,
      bottom: y + down,
    });
  }
}
