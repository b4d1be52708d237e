// The entry point: signs in, and opens the page that the address names.

import { ApiError, forgetToken, get, hasToken, keepToken, session } from "./api.js";
import { h } from "./dom.js";
import { applyTheme, frame } from "./frame.js";
import { deadLettersPage } from "./page-dead-letters.js";
import { devicePage } from "./page-device.js";
import { devicesPage } from "./page-devices.js";
import { messagesPage } from "./page-messages.js";
import { outboxPage } from "./page-outbox.js";
import { overviewPage } from "./page-overview.js";
import { rejectedPage } from "./page-rejected.js";
import { signInPage } from "./page-sign-in.js";
import { currentRoute, takeLinkToken } from "./route.js";
import { button, code, empty, heading, refreshAges } from "./widgets.js";

/** @import { Visit } from "./route.js" */

/** Those marked `shared` are about the whole server, which a customer's token does not reach. */
const SECTIONS = [
  { path: "overview", title: "Overview", page: overviewPage, shared: true },
  { path: "devices", title: "Devices", page: devicesPage },
  { path: "messages", title: "Messages", page: messagesPage },
  { path: "outbox", title: "Outbox", page: outboxPage },
  { path: "rejected", title: "Rejected", page: rejectedPage, shared: true },
  { path: "dead-letters", title: "Dead letters", page: deadLettersPage, shared: true },
];

/** @type {Me | null} */
let me = null;
let visit = new AbortController();

/** Stops whatever the open page is doing, and returns the next page's signal. */
function leave() {
  visit.abort();
  visit = new AbortController();
  return visit.signal;
}

/** @param {string} token */
function signIn(token) {
  keepToken(token);
  me = null;
  return open();
}

/** @param {string} [reason] */
function signOut(reason) {
  leave();
  forgetToken();
  me = null;
  document.title = "Sign in · Burstline";
  document.body.replaceChildren(signInPage(signIn, reason));
  /** @type {HTMLElement | null} */ (document.querySelector("[type=password]"))?.focus();
}

/** @returns {Promise<void>} */
async function open() {
  const token = takeLinkToken();
  if (token) return signIn(token);
  if (!hasToken()) return signOut();
  const signal = leave();
  try {
    const caller = me ?? (await get("me"));
    if (!signal.aborted) show((me = caller), signal);
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (signal.aborted) return;
    const advice = [empty("Cannot open the console", error.message), button("Try again", open)];
    document.body.replaceChildren(
      h("main", { class: "gate" }, h("div", { class: "card" }, advice)),
    );
  }
}

/**
 * @param {Me} me
 * @param {AbortSignal} signal
 */
function show(me, signal) {
  const sections = SECTIONS.filter(
    ({ shared }) => me.scopes.includes("read") && !(shared && me.customer),
  );
  const { path, filters } = currentRoute();
  const imei = /^devices\/(\d{15})$/.exec(path)?.[1];
  const section = path
    ? sections.find((known) => known.path === (imei ? "devices" : path))
    : sections[0];

  /** @type {Visit} */
  const visit = { me, filters, signal };
  const content = !section ? deadEnd(me) : imei ? devicePage(visit, imei) : section.page(visit);
  const main = h("main", { tabindex: -1 }, content);
  document.title = `${imei ?? section?.title ?? "No such page"} · Burstline`;
  document.body.replaceChildren(...frame({ me, sections, current: section?.path, main, signOut }));
  scrollTo(0, 0);
  main.focus({ preventScroll: true });
}

/** @param {Me} me */
function deadEnd(me) {
  const why = me.scopes.includes("read")
    ? empty(
        "No such page",
        "The address is wrong, or this token does not reach it. ",
        h("a", { href: "#/" }, "Go to the start"),
        ".",
      )
    : empty(
        "This token cannot read",
        "Sign out, and sign in with one that has the scope ",
        code("read"),
        ".",
      );
  return [heading("Nothing to show"), h("div", { class: "card" }, why)];
}

applyTheme();
session.addEventListener("refused", () => signOut("The server does not know this token."));
addEventListener("hashchange", open);
setInterval(refreshAges, 5000);
open();
