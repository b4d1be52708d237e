// Builds and updates elements. Strings become text nodes and are never parsed as markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | (() => unknown)>} Attributes */

const FOCUSABLE = "a[href], button, summary";

/**
 * An HTML element. A function among the attributes listens for the event of that name.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {...(Child | Child[])} children
 */
export function h(tag, attributes = {}, ...children) {
  return furnish(document.createElement(tag), attributes, children);
}

/**
 * An SVG element.
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {...(Child | Child[])} children
 */
export function svg(tag, attributes = {}, ...children) {
  return furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Replaces the children, unless they would look the same: that keeps a selection, and keeps
 * screen readers from repeating an alert.
 * @param {Element} parent
 * @param {...(Child | Child[])} children
 */
export function fill(parent, ...children) {
  const [fresh, old] = [nodes(children), parent.childNodes];
  if (fresh.length === old.length && fresh.every((node, at) => node.isEqualNode(old[at]))) return;
  keepingFocus(parent, () => parent.replaceChildren(...fresh));
}

/**
 * Returns a function that shows items as the children of `parent`. An item that has not changed
 * keeps its element, with whatever the reader has opened or selected in it.
 * @template T
 * @param {Element} parent
 * @param {(item: T) => Element} render
 * @returns {(items: T[]) => void}
 */
export function rows(parent, render) {
  /** @type {Map<string, Element>} */
  let shown = new Map();
  return (items) =>
    keepingFocus(parent, () => {
      const before = shown;
      shown = new Map();
      for (const item of items) {
        const key = JSON.stringify(item);
        shown.set(key, before.get(key) ?? render(item));
      }
      for (const [key, element] of before) if (!shown.has(key)) element.remove();
      [...shown.values()].forEach((element, at) => {
        if (parent.children[at] !== element)
          parent.insertBefore(element, parent.children[at] ?? null);
      });
    });
}

/**
 * If `change` removes the focused control, moves the focus to the one that took its place.
 * @param {Element} parent
 * @param {() => void} change
 */
function keepingFocus(parent, change) {
  const controls = () => /** @type {HTMLElement[]} */ ([...parent.querySelectorAll(FOCUSABLE)]);
  const before = controls();
  const at = before.findIndex((control) => control === document.activeElement);
  change();
  if (at < 0 || before[at] === document.activeElement) return;
  const after = controls();
  after[Math.min(at, after.length - 1)]?.focus({ preventScroll: true });
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {(Child | Child[])[]} children
 */
function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value || value === 0 || value === "") element.setAttribute(name, String(value));
  }
  element.append(...nodes(children));
  return element;
}

/** @param {(Child | Child[])[]} children */
function nodes(children) {
  return children
    .flat()
    .flatMap((child) => (child ? [typeof child === "string" ? new Text(child) : child] : []));
}
