// A webhook that refuses events, as the operator sees it.

import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import { card, press, sees, useBrowser } from "./browser.js";
import { eventually, imei, listen, serve } from "./server.js";

const open = useBrowser();

test("a dead letter shows its reason and is resent; a failing sink shows its error and stuck events", async (t) => {
  let [status, accepted] = [422, 0];
  const endpoint = createServer((asked, answer) => {
    if (status === 200) accepted++;
    asked.resume().on("end", () => answer.writeHead(status).end());
  });
  t.after(() => endpoint.close());
  const server = await serve(`
    sinks.app = { type = "webhook", url = "http://127.0.0.1:${await listen(endpoint)}/" }
    sinks.archive = { type = "file", path = "events.jsonl" }
    customers.all = { devices = ["*"], sinks = ["app", "archive"] }`);
  try {
    await server.send(1, "hello");
    await eventually("a dead letter", async () => (await server.get("dead-letters")).items.length);

    const page = await open(t, server.url);
    await card(page, "Sinks").getByRole("link", { name: "1" }).click();
    await sees(page.locator("article", { hasText: imei(1) }), "422");
    await page.getByText("The message").click();
    await sees(page, "68 65 6c 6c 6f");

    status = 200;
    await press(page, "Resend");
    await sees(page, "Resending 1 event");
    await sees(page, "No dead letters");
    await eventually("the event to arrive", () => accepted);
    assert.equal(accepted, 1);

    status = 503;
    await server.send(1, "again");
    await page.getByRole("link", { name: "Overview" }).click();
    await sees(page, "is failing");
    await sees(card(page, "Sinks"), "503");
    const titles = await card(page, "Sinks").getByRole("columnheader").allTextContents();
    assert.ok(titles.includes("Stuck"));
    const cells = card(page, "Sinks").getByRole("row", { name: "app" }).getByRole("cell");
    await sees(cells.nth(titles.indexOf("Stuck")), "1");
    await sees(page.getByRole("row", { name: "archive" }), "Healthy");
    await page.goto("about:blank");
  } finally {
    await server.stop();
  }
});
