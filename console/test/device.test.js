// A device's track and the form that sends to it, over a server whose gateway is down.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { card, press, sees, useBrowser } from "./browser.js";
import { eventually, imei, PROBE, serve } from "./server.js";

const open = useBrowser();
/** @type {Awaited<ReturnType<typeof serve>>} */
let server;

before(async () => {
  server = await serve(`customers.all = { devices = ["*"], plugin = "${PROBE}" }`);
});
after(() => server.stop());

test("a track and the map tell fixes from the gateway's estimates", async (t) => {
  for (const payload of ["position 60 5", "position 60.2 5.5", "position 0 0", ""])
    await server.send(1, payload, 0, [61, 5, 120]);
  for (const east of [40, 41]) await server.send(2, "", 0, [10, east, 4]);
  await eventually("every event", async () => (await server.get("events")).items.length === 6);

  const page = await open(t, server.url, { path: `devices/${imei(1)}` });
  const track = card(page, "Track");
  await sees(track, "● 2 positions from payloads · ○ 2 gateway estimates");
  assert.match(String(await track.locator("circle.picked").textContent()), /60.2000°N/);
  assert.match(String(await track.locator("circle.estimate").last().textContent()), /120 km/);
  assert.equal(await track.locator(".line.estimate").count(), 0);

  await page.goto(`${server.url}#/devices/${imei(2)}`);
  await track.locator(".line.estimate").waitFor({ state: "attached" });
  await page.goto(`${server.url}#/devices`);
  await page.locator(`.map a[href$="${imei(2)}"] .estimate`).waitFor();
  await page.locator(`.map a[href$="${imei(1)}"] .picked:not(.estimate)`).waitFor();
});

test("each option is left to its default, or turned on or off", async (t) => {
  const page = await open(t, server.url, { path: `devices/${imei(1)}` });
  const form = card(page, "Send a message");
  for (const [label, value] of [
    ["Default", undefined],
    ["No", false],
    ["Yes", true],
  ]) {
    for (const option of ["At most once", "Flush", "Ring alert"])
      await form.getByLabel(option, { exact: true }).selectOption({ label: String(label) });
    await form.getByRole("textbox").fill(value ? "" : "hello");
    const answered = page.waitForResponse("**/v1/mt");
    await press(form, "Send");
    const answer = await answered;
    const { at_most_once, flush, ring } = answer.request().postDataJSON();
    assert.deepEqual([at_most_once, flush, ring], [value, value, value]);
    assert.equal((await answer.json()).at_most_once, value ?? true);
    await sees(form, "Accepted for sending");
  }
  await sees(card(page, "Messages to the device"), "sent again if in doubt");
});

test("only plain hex gets a count of its bytes", async (t) => {
  const form = card(await open(t, server.url, { path: `devices/${imei(1)}` }), "Send a message");
  await form.getByLabel("Format").selectOption("payload");
  for (const [hex, size] of [
    ["01 a4ff", "3 bytes"],
    ["1 2 3 4", ""],
    ["[10, 200, 5]", ""],
    ["-1, -2", ""],
  ]) {
    await form.getByRole("textbox").fill(hex);
    assert.equal(await form.getByRole("status").textContent(), size);
  }
});

test("the overview says that the gateway cannot be reached, until it answers", async (t) => {
  const page = await open(t, server.url, { path: `devices/${imei(2)}` });
  await page.getByLabel("Message", { exact: true }).fill("hello");
  await press(page, "Send");
  await sees(page, "Accepted for sending");
  await page.getByRole("link", { name: "Overview" }).click();
  const warning = page.getByText(/Sending to devices has been failing.*cannot reach the gateway/);
  await warning.waitFor();
  await server.startGateway();
  await warning.waitFor({ state: "detached" });
});
