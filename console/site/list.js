// One of the API's lists, a page at a time.

import { get } from "./api.js";
import { fill, h, rows } from "./dom.js";
import { poll } from "./poll.js";
import { button, empty, errorSlot, loading, muted } from "./widgets.js";

/** @import { Query } from "./api.js" */

/** The API may cut a page short. It is asked this many times at most to fill one. */
const REQUESTS_PER_PAGE = 5;

/**
 * @param {string} path
 * @param {Query} query
 * @param {number} size
 * @param {string | null} cursor
 * @returns {Promise<Listing<any>>}
 */
export async function loadPage(path, query, size, cursor) {
  const items = [];
  for (let asked = 0; asked < REQUESTS_PER_PAGE; asked++) {
    const page = await get(path, { ...query, limit: size - items.length, cursor });
    items.push(...page.items);
    cursor = page.next;
    if (cursor === null || items.length >= size) break;
  }
  return { items, next: cursor };
}

/**
 * @template T
 * @typedef {object} Options
 * @property {AbortSignal} signal
 * @property {string} path
 * @property {() => Query} query
 * @property {number} size
 * @property {number} [every] Milliseconds between refreshes.
 * @property {{element: HTMLElement, body: HTMLElement, row: (item: T) => Element}} layout
 * @property {() => HTMLElement} nothing What to say if the list is empty.
 */

/**
 * A layout of one block for each item.
 * @template T
 * @param {(item: T) => Element} row
 */
export function blocks(row) {
  const element = h("div", { class: "blocks" });
  return { element, body: element, row };
}

/**
 * @template T
 * @param {Options<T>} options
 */
export function pagedList({ signal, path, query, size, every, layout, nothing }) {
  /** @type {(string | null)[]} The cursor of each page up to the one shown. */
  let trail = [null];
  /** @type {Listing<T>} */
  let page = { items: [], next: null };
  let paused = false;

  const error = errorSlot();
  const content = h("div", {}, loading());
  const showRows = rows(layout.body, layout.row);
  const number = muted();
  const previous = button("Previous", () => trail.length > 1 && turnTo(trail.slice(0, -1)));
  const next = button("Next", () => page.next !== null && turnTo([...trail, page.next]));
  const pager = h("footer", { class: "pager", hidden: true }, number, previous, next);
  const element = h("div", { class: "list" }, error.element, content, pager);
  const pause = button("Pause updates", () => setPaused(!paused));

  const refresh = poll({
    signal,
    every,
    load: async () => (paused ? page : loadPage(path, query(), size, trail.at(-1) ?? null)),
    show(loaded) {
      page = loaded;
      showRows(page.items);
      pager.hidden = trail.length === 1 && page.next === null;
      if (page.items.length === 0) fill(content, pager.hidden ? nothing() : emptyPage(page));
      else if (!layout.element.isConnected) content.replaceChildren(layout.element);
      fill(number, `Page ${trail.length}`);
      // Unlike `disabled`, this lets a button keep the focus.
      previous.ariaDisabled = String(trail.length === 1);
      next.ariaDisabled = String(page.next === null);
    },
    report(problem) {
      error.report(problem);
      if (problem && page.items.length === 0) fill(content);
    },
  });

  /** @param {boolean} wanted */
  function setPaused(wanted) {
    paused = wanted;
    fill(pause, paused ? "Resume updates" : "Pause updates");
    return refresh();
  }

  /** @param {(string | null)[]} cursors */
  async function turnTo(cursors) {
    trail = cursors;
    page = { ...page, next: null };
    await setPaused(false);
    if (element.getBoundingClientRect().top < 0) element.scrollIntoView();
  }

  return { element, pause, refresh, restart: () => turnTo([null]) };
}

/** @param {Listing<unknown>} page */
function emptyPage(page) {
  return empty(
    "Nothing on this page",
    page.next === null ? "The list ends here." : "There may be more on the next.",
  );
}
