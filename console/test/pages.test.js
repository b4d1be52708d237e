// Every page, over one server with chosen data.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { card, PHONE, press, sees, useBrowser } from "./browser.js";
import { eventually, imei, PROBE, serve } from "./server.js";

const MARKUP = `<script>alert(1)</script><img src=x>`;
const [WEATHER, HOSTILE, DATE_LINE, NORTH, SOUTH, SILENT, STRANGER] = [1, 2, 3, 4, 5, 6, 100];
const CROWD = Array.from({ length: 30 }, (_, at) => 10 + at);
const CONFIG = `
  sinks.archive = { type = "file", path = "events.jsonl" }
  tokens.dashboard = { token = "read-only-token", scopes = ["read"] }
  tokens.robot = { token = "send-only-token", scopes = ["send"] }
  [customers.buoys]
  devices = ["${imei(0).slice(0, 13)}*"]
  devices_file = "buoys.csv"
  plugin = "${PROBE}"
  sinks = ["archive"]
  token = "buoys-token+/="`;
const NAMES = `imei,name\n${imei(WEATHER)},Tromsø pier\n${imei(HOSTILE)},${MARKUP}\n${imei(SILENT)},Spare\n`;

const open = useBrowser();
/** @type {Awaited<ReturnType<typeof serve>>} */
let server;

before(async () => {
  server = await serve(CONFIG, { "buoys.csv": NAMES });
  const { send } = server;
  for (const volts of [3.9, 3.75, 3.6]) {
    await send(
      WEATHER,
      `json {"battery":{"volts":${volts}},"depths":[1,${volts * 100}],"serial":18446744073709551615}`,
    );
  }
  await send(WEATHER, "error");
  await send(WEATHER, "", 13);
  await send(HOSTILE, `json ${JSON.stringify({ [MARKUP]: 1, note: MARKUP })}`);
  await send(HOSTILE, `time ${MARKUP}`);
  for (const east of [178, 179.5, -179.5, -178])
    await send(DATE_LINE, `position ${east % 3} ${east}`);
  for (const place of ["88 0", "89 90", "88.5 -170", "90 0"])
    await send(NORTH, `position ${place}`);
  await send(SOUTH, "position -90 0");
  for (const device of CROWD)
    await send(device, `position ${30 + (device % 6) / 5} ${-40 + device / 30}`);
  assert.equal(
    await server.exchange(Buffer.from(`\x01\x00${String.fromCharCode(MARKUP.length)}${MARKUP}`)),
    false,
  );
  await send(STRANGER, "hello");
  await eventually("every event", async () => (await server.get("events")).items.length === 48);
});
after(() => server.stop());

test("the overview shows traffic and a plugin's errors", async (t) => {
  const page = await open(t, server.url);
  await sees(page, "47 since start-up");
  await sees(page, /^Receiving$/);
  await sees(card(page, "Plugins"), /probe_error|bad_argument/);
  assert.equal(await card(page, "Plugins").locator("[data-title=Errors]").textContent(), "2");
  await sees(card(page, "Traffic"), /^0 at .* UTC$/);
});

test("devices are paged, and found by name or by part of an IMEI", async (t) => {
  const page = await open(t, server.url, { path: "devices" });
  const list = card(page, "All devices");
  await sees(list.getByRole("row", { name: "Spare" }), "Never");
  assert.equal(await list.locator("tbody tr").count(), 25);
  await press(list, "Next");
  await sees(list.getByRole("row", { name: imei(STRANGER) }), "Unclaimed");

  const search = list.getByRole("searchbox");
  await search.fill("no such thing");
  await sees(list, "No device matches");
  await search.fill("0000039");
  await sees(list, imei(39));
  await search.fill("TROMSØ");
  await list.getByRole("link", { name: imei(WEATHER) }).click();
  await page.getByRole("heading", { name: "Tromsø pier" }).waitFor();
  await page.goBack();
  await sees(list, "Tromsø pier");
  assert.equal(await list.locator("tbody tr").count(), 1);
});

test("a cluster opens into its devices, and a device into its page", async (t) => {
  const page = await open(t, server.url, { path: "devices" });
  await sees(page, "33 devices in this area");
  await sees(page, "Made with Natural Earth");
  await page.locator(".land path").nth(1).waitFor();
  await page.locator(".cluster", { hasText: "30 devices" }).click();
  await sees(page, "30 devices in this area");
  for (let times = 0; times < 5; times++) await page.keyboard.press("+");
  await page.locator(`.map a[href$="${imei(26)}"]`).click();
  await page.getByRole("heading", { name: imei(26) }).waitFor();
});

test("the map pans over the date line, and shows each pole from above", async (t) => {
  const page = await open(t, server.url, { path: "devices" });
  const map = page.getByRole("application");
  /** How far a device is from the middle of the map, in pixels. */
  const offset = async (/** @type {number} */ device) => {
    const boxes = [
      await map.locator(`a[href$="${imei(device)}"]`).boundingBox(),
      await map.boundingBox(),
    ];
    const [marker, whole] = boxes.map(
      (box) => (assert(box), [box.x + box.width / 2, box.y + box.height / 2]),
    );
    return Math.hypot(marker[0] - whole[0], marker[1] - whole[1]);
  };
  await sees(page, "33 devices in this area");
  for (let presses = 0; presses < 20 && (await offset(DATE_LINE)) > 45; presses++)
    await map.press("ArrowRight");
  const asked = page.waitForRequest((request) => /west=1\d\d.*east=-1\d\d/.test(request.url()));
  for (let times = 0; times < 2; times++) await map.press("+");
  await asked;
  await sees(page, "1 device in this area");
  assert((await offset(DATE_LINE)) < 200);

  await press(page, "Arctic");
  assert((await offset(NORTH)) < 1);
  await press(page, "Antarctic");
  assert((await offset(SOUTH)) < 1);
});

test("a track takes the short way over the date line, and round the pole", async (t) => {
  const page = await open(t, server.url, { path: `devices/${imei(DATE_LINE)}` });
  const track = card(page, "Track");
  await sees(track, "4 positions");
  const xs = await track
    .locator("circle")
    .evaluateAll((dots) => dots.map((dot) => Number(dot.getAttribute("cx"))));
  assert.deepEqual(
    xs,
    xs.toSorted((a, b) => a - b),
    "it heads east all the way",
  );
  const [line, map] = [
    await track.locator(".line").boundingBox(),
    await track.locator(".map").boundingBox(),
  ];
  assert(line && map && line.width > 100 && line.width < map.width, "it fills the map, and fits");

  await page.goto(`${server.url}#/devices/${imei(NORTH)}`);
  await track.getByRole("button", { name: "Arctic", exact: true, pressed: true }).waitFor();
  await sees(page, "90.0000°N");
});

test("a device's page has hex beside records, a plot of any field, and news", async (t) => {
  const page = await open(t, server.url, { path: `devices/${imei(WEATHER)}` });
  const [messages, plot] = [card(page, "Messages from the device"), card(page, "Plot")];
  await sees(messages, "Radio link lost");
  await sees(
    messages.locator("article", { hasText: "65 72 72 6f 72" }),
    "the probe failed, as asked",
  );
  await sees(messages, "18446744073709551615");

  await sees(plot, /^3.6 at/);
  await plot.getByLabel("Field to plot").selectOption("json.depths[1]");
  await plot.getByRole("application").press("ArrowLeft");
  await sees(plot, /^375 at/);

  await server.send(WEATHER, `json {"depths":[1,222]}`);
  await plot.getByRole("application").blur();
  await sees(plot, /^222 at/);
  await sees(messages, "[ 1, 222 ]");
});

test("markup from a device, a name or a rejected frame stays text", async (t) => {
  const page = await open(t, server.url);
  for (const [path, text] of [
    ["devices", MARKUP],
    [`devices/${imei(HOSTILE)}`, `\`${MARKUP}\` is not a fit number`],
    ["rejected", "<scri"],
  ]) {
    await page.goto(`${server.url}#/${path}`);
    await sees(page, text);
    assert.equal(await page.locator("main :is(script, img)").count(), 0);
  }
  await sees(page, /from 127\.0\.0\.1/);
  await page.goto(`${server.url}#/devices/${imei(HOSTILE)}`);
  await page.getByRole("heading", { name: MARKUP }).waitFor();
  await sees(page.locator(".record dt"), MARKUP);
  await sees(page.locator(".record dd"), MARKUP);
});

test("an MT is cancelled while pending, or followed to delivered", async (t) => {
  const path = `devices/${imei(WEATHER)}`;
  const page = await open(t, server.url, { path, failures: /status of 400|net::ERR_/ });
  const [form, sent] = [card(page, "Send a message"), card(page, "Messages to the device")];
  /** @type {(format: string, text: string) => Promise<void>} */
  const send = async (format, text) => {
    await form.getByLabel("Format").selectOption({ label: format });
    await form.getByRole("textbox").fill(text);
    await form.getByRole("button", { name: "Send" }).dblclick();
  };
  await send("Text", "");
  await sees(form, "Write a message");
  await send("Hex", "zz");
  await sees(form.getByRole("alert"), "Payload:");
  await send("Command", "{");
  await sees(form, "A command is JSON");

  await page.route("**/v1/mt", (route) => route.fetch().then(() => route.abort()));
  await send("Hex", "00 ff");
  await sees(form, "The server does not answer");
  await page.unrouteAll({ behavior: "wait" });
  await press(form, "Send");
  await sees(form, "Accepted for sending");
  await press(sent, "Cancel");
  await sees(sent, "Cancelled");

  await server.startGateway();
  await send("Command", JSON.stringify({ text: MARKUP }));
  await sees(sent.locator(".badge"), "Delivered");
  await sees(sent, MARKUP);
  assert.equal(
    (await server.get("mt")).items.length,
    2,
    "neither a retry nor a double click sends twice",
  );

  await page.getByRole("link", { name: "Outbox" }).click();
  await sees(page, "00 ff");
  await page.getByLabel("State").selectOption("delivered");
  await page.getByText("00 ff").waitFor({ state: "detached" });
  await sees(page, MARKUP);
});

test("a customer sees its own devices, and no page about the server", async (t) => {
  const page = await open(t, server.url, { token: "buoys-token+/=" });
  assert.deepEqual(await page.locator("nav a").allTextContents(), [
    "Devices",
    "Messages",
    "Outbox",
  ]);
  await page.getByRole("searchbox").fill(imei(STRANGER));
  await sees(page, "No device matches");
  await page.getByRole("link", { name: "Messages" }).click();
  await sees(page, imei(39));
  assert.equal(await page.getByText(imei(STRANGER)).count(), 0);
  await page.goto(`${server.url}#/overview`);
  await sees(page, "No such page");
});

test("a token is offered only what its scopes allow", async (t) => {
  const path = `devices/${imei(SILENT)}`;
  const page = await open(t, server.url, { token: "read-only-token", path });
  await sees(page, "Read only");
  await sees(page, "This token cannot send");
  await sees(page, "listed in the config");
  await page.goto(`${server.url}#token=send-only-token`);
  await sees(page, "This token cannot read");
});

test("every page fits a phone", async (t) => {
  const page = await open(t, server.url, PHONE);
  for (const [path, text] of [
    ["overview", "Running"],
    ["devices", MARKUP],
    [`devices/${imei(HOSTILE)}`, "not a fit number"],
    ["messages", imei(STRANGER)],
    ["outbox", /Delivered|Nothing sent/],
    ["rejected", "<scri"],
  ]) {
    await page.goto(`${server.url}#/${path}`);
    await sees(page.locator(".card > :not(header)"), text);
    const tooWide = await page
      .locator("nav a, main > *, .card > *, td, select")
      .evaluateAll(
        (all, width) =>
          all
            .filter((one) => one.getBoundingClientRect().right > width)
            .map((one) => one.textContent),
        PHONE.viewport.width,
      );
    assert.deepEqual(tooWide, [], String(path));
  }
});
