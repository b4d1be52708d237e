// The small pieces that pages are made of.

import { fill, h } from "./dom.js";
import { ago, capital, utc } from "./format.js";

/** @import { Child } from "./dom.js" */
/** @typedef {"good" | "warn" | "bad" | "info" | "plain"} Tone */

/**
 * @template T
 * @typedef {{title: string, cell: (item: T) => Child | Child[], kind?: "number" | "wide"}} Column
 */

/** @type {(title: string, ...rest: Child[]) => HTMLElement} */
export const heading = (title, ...rest) => h("div", { class: "heading" }, h("h1", {}, title), rest);

/** @type {(title: string, tools: Child | Child[], ...body: (Child | Child[])[]) => HTMLElement} */
export const card = (title, tools, ...body) =>
  h(
    "section",
    { class: "card", "aria-label": title },
    h("header", {}, h("h2", {}, title), h("div", { class: "tools" }, tools)),
    ...body,
  );

/** @type {(tone: Tone, text: string) => HTMLElement} */
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

/** @type {(tone: Tone, ...text: Child[]) => HTMLElement} */
export const notice = (tone, ...text) => h("p", { class: `notice ${tone}` }, text);

/** @type {(...text: Child[]) => HTMLElement} */
export const muted = (...text) => h("span", { class: "muted" }, text);

/** @type {(...text: Child[]) => HTMLElement} A second, quieter line. */
export const aside = (...text) => h("small", {}, text);

/** @type {(text: string) => HTMLElement} */
export const code = (text) => h("code", {}, text);

/** @type {(title: string, ...advice: Child[]) => HTMLElement} */
export const empty = (title, ...advice) =>
  h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, advice));

export const loading = () => h("div", { class: "empty" }, h("p", {}, "Loading…"));

/** @type {(label: string, click: () => unknown) => HTMLButtonElement} */
export const button = (label, click) => h("button", { type: "button", click }, label);

/** @type {(imei: string) => HTMLElement} */
export const deviceLink = (imei) => h("a", { class: "imei", href: `#/devices/${imei}` }, imei);

/** @type {(name: string | null) => Child} */
export const customerName = (name) => name ?? muted("Unclaimed");

/** @type {(label: string, value: Child, ...note: Child[]) => HTMLElement} */
export const tile = (label, value, ...note) =>
  h("div", { class: "tile" }, h("dt", {}, label), h("dd", {}, h("b", {}, value), aside(...note)));

/** @type {(pairs: [Child, Child][]) => HTMLElement} */
export const facts = (pairs) =>
  h(
    "dl",
    { class: "facts" },
    pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
  );

/** @type {(time: string) => HTMLElement} How long ago, kept true by `refreshAges`. */
export const age = (time) =>
  h("time", { class: "age", datetime: time, title: utc(time) }, ago(time));

export function refreshAges() {
  for (const time of document.querySelectorAll("time.age"))
    fill(time, ago(time.getAttribute("datetime") ?? ""));
}

/**
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 * @param {() => unknown} [change]
 */
export function select(label, options, chosen, change) {
  const option = (/** @type {string[]} */ [value, text]) =>
    h("option", { value, selected: value === chosen }, text);
  return h("select", { "aria-label": label, change }, options.map(option));
}

/** A place for an error, which is empty while there is none. */
export function errorSlot() {
  const element = h("div", { class: "slot", role: "alert" });
  /** @param {unknown} error */
  const report = (error) =>
    fill(element, error instanceof Error && notice("bad", capital(error.message)));
  return { element, report };
}

/**
 * A table with an empty body, and the function that makes a row for it. On a phone each row
 * becomes a block, whose cells show their `data-title`.
 * @template T
 * @param {Column<T>[]} columns
 */
export function table(columns) {
  const body = h("tbody");
  const titles = columns.map(({ title, kind }) => h("th", { scope: "col", class: kind }, title));
  /** @param {T} item */
  const row = (item) =>
    h(
      "tr",
      {},
      columns.map(({ title, cell, kind }) =>
        h("td", { class: kind, "data-title": title }, cell(item)),
      ),
    );
  return { element: h("table", {}, h("thead", {}, h("tr", {}, titles)), body), body, row };
}

/**
 * @template T
 * @param {Column<T>[]} columns
 * @param {T[]} items
 */
export function filledTable(columns, items) {
  const { element, body, row } = table(columns);
  body.append(...items.map(row));
  return element;
}
