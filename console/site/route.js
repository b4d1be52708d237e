// The address after `#`: which page is open, and its filters.

import { queryString } from "./api.js";

/**
 * What a page is given.
 * @typedef {object} Visit
 * @property {Me} me
 * @property {URLSearchParams} filters
 * @property {AbortSignal} signal Aborts when the page is left.
 */

export function currentRoute() {
  const [path, ...query] = location.hash.replace(/^#\/?/, "").split("?");
  return { path, filters: new URLSearchParams(query.join("?")) };
}

/**
 * Puts filters in the address, so that Back, a reload and a copied link keep them.
 * @param {import("./api.js").Query} filters
 */
export function rememberFilters(filters) {
  history.replaceState(null, "", `#/${currentRoute().path}${queryString(filters)}`);
}

/** The token of a sign-in link, which is then gone from the address bar and from Back. */
export function takeLinkToken() {
  const token = /^#token=(.*)/.exec(location.hash)?.[1];
  if (token === undefined) return null;
  history.replaceState(null, "", "#/");
  // A plus sign in a token is not a space.
  return new URLSearchParams(`token=${token.replaceAll("+", "%2B")}`).get("token");
}
