// Signing in, empty states, outages, and what the console asks of the server.

import assert from "node:assert/strict";
import { createServer, request } from "node:http";
import { after, before, test } from "node:test";
import { card, press, sees, useBrowser } from "./browser.js";
import { demo, imei, listen, serve, TOKEN } from "./server.js";

const open = useBrowser();
/** @type {Awaited<ReturnType<typeof serve>>} */
let server;
before(async () => (server = await serve("")));
after(() => server.stop());

test("the demo's link signs in, leaves the address bar, and shows live buoys", async (t) => {
  const { link, stop } = await demo();
  try {
    const page = await open(t, link, { token: null });
    assert.doesNotMatch(page.url(), /token/);
    await page.reload();
    await sees(card(page, "Plugins"), "openmetbuoy");
    await page.getByRole("link", { name: "Devices" }).click();
    await page.locator(".map :is(.device, .cluster)").first().waitFor();
    await page.goto("about:blank");
  } finally {
    await stop();
  }
});

test("the keyboard alone signs in, moves about and signs out", async (t) => {
  const page = await open(t, server.url, { token: null, failures: /status of 401/ });
  for (const token of ["wrong", "nicht richtig ✗", TOKEN]) {
    await page.locator("input:focus").waitFor();
    const field = await page.getByLabel("API token").elementHandle();
    await page.keyboard.type(token);
    await page.keyboard.press("Enter");
    await field?.waitForElementState("hidden");
    if (token !== TOKEN) await sees(page, "does not know this token");
  }
  await sees(page, "No sinks");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await sees(page, "No devices yet");
  await page.keyboard.press("Shift+Tab");
  await page.keyboard.press("Enter");
  await page.reload();
  await page.getByRole("heading", { name: "Sign in" }).waitFor();
});

test("a page with nothing to show says what will come", async (t) => {
  const page = await open(t, server.url, { failures: /status of 404/ });
  for (const [path, text] of [
    ["overview", "No plugins"],
    ["devices?overdue=true", "No device is overdue"],
    [`devices/${imei(1)}`, "Nothing has been heard from this device"],
    ["messages", "No messages yet"],
    ["outbox", "Nothing sent yet"],
    ["rejected", "No rejected frames"],
    ["nowhere", "No such page"],
  ]) {
    await page.goto(`${server.url}#/${path}`);
    await sees(page, text);
  }
});

test("the theme follows the system until it is switched", async (t) => {
  const page = await open(t, server.url, { colorScheme: "dark" });
  const isDark = () =>
    page.evaluate(() => /rgb\(\d\d?,/.test(getComputedStyle(document.body).backgroundColor));
  assert(await isDark());
  await press(page, "Switch between light and dark");
  await page.reload();
  assert(!(await isDark()));
});

test("it works under a proxy's path prefix", async (t) => {
  const proxy = createServer((asked, answer) => {
    const { method, headers, url = "" } = asked;
    const upstream = request(url.replace("/sbd/", server.url), { method, headers }, (got) =>
      got.pipe(answer.writeHead(got.statusCode ?? 502, got.headers)),
    );
    asked.pipe(upstream);
  });
  t.after(() => proxy.close());
  const page = await open(t, `http://127.0.0.1:${await listen(proxy)}/sbd/`, { path: "devices" });
  await sees(page, "No devices yet");
  await page.locator(".land path").nth(1).waitFor();
});

test("a hidden tab asks for nothing, nor does a page that was left", async (t) => {
  const page = await open(t, server.url, { path: "rejected" });
  await page.clock.install();
  /** @type {string[]} */
  const asked = [];
  page.on("request", (request) => asked.push(request.url()));
  const hide = (/** @type {boolean} */ hidden) =>
    page.evaluate((value) => {
      Object.defineProperty(document, "hidden", { value, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
    }, hidden);
  async function isQuietForTenMinutes() {
    asked.length = 0;
    await page.clock.runFor("10:00");
    await page.evaluate(() => fetch("healthz"));
    return asked.every((url) => url.endsWith("healthz"));
  }

  await page.getByRole("link", { name: "Overview" }).click();
  await sees(page, "No sinks");
  await hide(true);
  assert(await isQuietForTenMinutes());
  await Promise.all([page.waitForResponse(/v1\/status/), hide(false)]);
  await page.getByRole("link", { name: "Rejected", exact: true }).click();
  await sees(page, "No rejected frames");
  assert(await isQuietForTenMinutes());
});

test("an outage is shown, and ends without a reload", async (t) => {
  const page = await open(t, server.url, { failures: /net::ERR_/ });
  await sees(page, /^Receiving$/);
  await server.restart(async () => {
    await sees(page, "The server does not answer");
    await sees(page, "Unknown");
  });
  await sees(page, /^Receiving$/);
  assert.equal(await page.getByRole("alert").textContent(), "");
});
