// Turns drags, pinches, the wheel and keys into moves of a map. The wheel and a finger scroll the
// page until the map has the focus, so that the map does not trap them.

/** @import { Point } from "./projection.js" */

const KEY_STEP = 80;
/** A pointer that moves fewer pixels than this is clicking. */
const DRAG_THRESHOLD = 4;
const STILL = { x: 0, y: 0 };

/** @type {Record<string, [slide: Point, factor: number]>} */
const KEYS = {
  ArrowLeft: [{ x: KEY_STEP, y: 0 }, 1],
  ArrowRight: [{ x: -KEY_STEP, y: 0 }, 1],
  ArrowUp: [{ x: 0, y: KEY_STEP }, 1],
  ArrowDown: [{ x: 0, y: -KEY_STEP }, 1],
  "+": [STILL, 2],
  "=": [STILL, 2],
  "-": [STILL, 0.5],
};

/**
 * @param {HTMLElement} surface
 * @param {(slide: Point, factor: number, about?: Point) => void} move
 */
export function listenForGestures(surface, move) {
  /** @type {Map<number, Point>} Where each pointer that is down last was. */
  const pointers = new Map();

  /** @param {MouseEvent} event */
  function position({ clientX, clientY }) {
    const { left, top } = surface.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  }
  /** @type {(a: Point, b: Point) => number} */
  const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

  surface.addEventListener("pointerdown", (event) => {
    if (event.button === 0) pointers.set(event.pointerId, position(event));
  });
  surface.addEventListener("pointermove", (event) => {
    const [before, now] = [pointers.get(event.pointerId), position(event)];
    if (!before) return;
    if (!surface.hasPointerCapture(event.pointerId) && distance(before, now) < DRAG_THRESHOLD)
      return;
    surface.setPointerCapture(event.pointerId);
    surface.focus({ preventScroll: true });
    pointers.set(event.pointerId, now);
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (other) move(STILL, distance(now, other) / (distance(before, other) || 1), other);
    else move({ x: now.x - before.x, y: now.y - before.y }, 1);
  });
  for (const name of /** @type {const} */ (["pointerup", "pointercancel", "pointerleave"])) {
    surface.addEventListener(name, (event) => pointers.delete(event.pointerId));
  }
  surface.addEventListener("dblclick", (event) => move(STILL, 2, position(event)));
  surface.addEventListener("dragstart", (event) => event.preventDefault());
  surface.addEventListener(
    "wheel",
    (event) => {
      if (!event.ctrlKey && !surface.matches(":focus-within")) return;
      event.preventDefault();
      move(STILL, 2 ** Math.max(-1, Math.min(-event.deltaY / 200, 1)), position(event));
    },
    { passive: false },
  );
  surface.addEventListener("keydown", (event) => {
    if (!Object.hasOwn(KEYS, event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    move(...KEYS[event.key]);
  });
}
