// The dashboard in Chromium, on the brokers that integration/dashboard_test.go has started.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { after, test } from "node:test";
import mqtt from "mqtt";
import { launchBrowser } from "../support/browser.js";
import { brokerUrl, publish } from "../support/live.js";
import { portOf } from "../support/servers.js";

/** @import { TestContext } from "node:test" */
/** @import { Page } from "playwright-core" */

const { OPEN_PAGE = "", GUARDED_PAGE = "", TCP_ONLY_PAGE = "", TOKEN = "" } = process.env;

const browser = await launchBrowser();
after(() => browser.close());

/**
 * Opens a page. The test fails if it throws, breaks its content policy, or asks another server for anything.
 * @param {TestContext} t
 * @param {string} url
 */
async function open(t, url, width = 1200) {
  const page = await browser.newPage({ viewport: { width, height: 900 } });
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
  page.on("request", (asked) => asked.url().startsWith(new URL(url).href) || faults.push(asked.url()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  return page;
}

/**
 * Waits until an element shows a text.
 * @param {Page} page
 * @param {string} selector
 * @param {string | RegExp} hasText
 */
const shows = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

/**
 * @param {TestContext} t
 * @param {mqtt.IClientOptions} options
 */
async function subscriber(t, options) {
  const client = await mqtt.connectAsync(brokerUrl, { protocolVersion: 5, reconnectPeriod: 0, ...options });
  t.after(() => client.end(true));
  await client.subscribeAsync("plant/#", { qos: 1 });
  return client;
}

test("an idle broker says what is missing, behind a proxy that fails for a while", async (t) => {
  let up = true;
  const proxy = createServer((incoming, outgoing) => {
    if (!up) return void outgoing.writeHead(502).end("Bad Gateway");
    const upstream = request(new URL(incoming.url?.replace("/mq/", "/") ?? "", TCP_ONLY_PAGE), { method: incoming.method }, (answer) => {
      answer.pipe(outgoing.writeHead(answer.statusCode ?? 502, answer.headers));
    });
    upstream.on("error", () => outgoing.destroy()).end();
  });
  t.after(() => proxy.close().closeAllConnections());
  await once(proxy.listen(0, "127.0.0.1"), "listening");

  const page = await open(t, `http://127.0.0.1:${portOf(proxy)}/mq/`);
  await shows(page, "#sessions", "No client to list");
  await shows(page, "#drops", "No message has been dropped");
  await shows(page, "#figures", "00 retained messages");
  assert.equal(await page.locator(".chart.blank").count(), 2);
  await page.click("#try-now");
  await shows(page, "#race-error", "must pass on the Upgrade");

  up = false;
  await shows(page, "#trouble", "status 502");
  assert.equal(await page.textContent("#state"), "Disconnected");
  up = true;
  await shows(page, "#state", "Live");
  assert.equal(await page.isVisible("#trouble"), false);
  proxy.close().closeAllConnections();
  await shows(page, "#trouble", "does not answer");
});

test("a phone shows who is behind and what was dropped, and a client id stays text", async (t) => {
  const page = await open(t, OPEN_PAGE, 360);
  await shows(page, "#state", "Live");
  const markup = `<img src=x onerror="alert(1)">/?#%\u202e${"w".repeat(80)}`;
  const online = await subscriber(t, { clientId: markup, properties: { maximumPacketSize: 500 } });
  const away = await subscriber(t, { clientId: "zulu", clean: false, properties: { sessionExpiryInterval: 600 } });
  await away.endAsync();
  for (const size of [10, 1000, 1000]) await publish("plant/line", "x".repeat(size));

  await shows(page, "#sessions tbody tr:first-child", /^zuluoffline3 waiting/);
  await shows(page, "#drops tbody tr", /^too_large.*low2$/);
  await shows(page, "#figures", "Queued messages3");
  await shows(page, "#figures", /1 offline session(?!s)/);
  for (const chart of ["#wait-chart", "#rate-chart"]) await page.locator(`${chart} canvas`).waitFor();
  const row = page.locator("#sessions tr", { hasText: markup.replace("\u202e", "\\u{202e}") });
  await row.waitFor();
  assert.equal(await page.locator("main img").count(), 0);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

  page.once("dialog", (dialog) => dialog.accept());
  await row.getByRole("button", { name: "Disconnect" }).click();
  await row.waitFor({ state: "detached" });
  if (online.connected) await new Promise((resolve) => online.once("close", () => resolve(undefined)));

  await Promise.all(Array.from({ length: 10 }, (_, i) => subscriber(t, { clientId: `idle-${i}` })));
  await shows(page, "#sessions .pager", "1–10 of 11");
  await page.click("#sessions .pager button:last-child");
  await shows(page, "#sessions .pager", "11–11 of 11");
  assert.equal(await page.locator("#sessions tbody tr").count(), 1);
});

test("a guarded broker asks for its token, and races without a login or a trace", async (t) => {
  const page = await open(t, GUARDED_PAGE);
  const submit = async (/** @type {string} */ field, /** @type {string} */ text) => {
    await page.fill(field, text);
    await page.press(field, "Enter");
  };
  await submit("#token", "not the token");
  await shows(page, "#login-error", "refused that token");
  assert.equal(await page.isVisible("#dashboard"), false);
  await submit("#token", TOKEN);
  await shows(page, "#levels", "alarm");
  await page.reload();

  await page.click("#try-now");

  // Only the order is asserted, as a loaded machine stretches every time.
  const arrivals = (/** @type {string} */ lane) => page.locator(`#${lane}-trips .bar span`).evaluateAll((spans) =>
    spans.map(({ style }) => parseFloat(style.marginLeft) + parseFloat(style.width)));
  for (const lane of ["fifo", "queue", "plain", "split"]) await shows(page, `#${lane}-median`, /^median alarm [\d.]+ [µm]?s$/);
  await page.locator("#race-start:enabled").waitFor();
  const [fifo, queue, plain, split] = await Promise.all(["fifo", "queue", "plain", "split"].map(arrivals));
  assert.ok(fifo[1] > fifo[0] - 0.01, `without priorities the first alarm follows the queue: ${fifo}`);
  assert.ok(queue[1] < queue[0] - 0.01, `with them it passes: ${queue}`);
  assert.ok(plain[5] > plain[0] - 0.01, `in plain MQTT the last alarm follows the frame: ${plain}`);
  assert.ok(split[1] < split[0] - 0.01, `in split mode the first passes the frame: ${split}`);

  const totals = await (await fetch(new URL("api/v1/totals", GUARDED_PAGE), { headers: { Authorization: `Bearer ${TOKEN}` } })).json();
  for (const { received, sent, wait_sum_seconds } of totals.levels) assert.deepEqual([received, sent, wait_sum_seconds], [0, 0, 0]);
});

test("an operator finds a client, browses what is retained, watches and publishes", async (t) => {
  const page = await open(t, OPEN_PAGE, 360);
  page.on("dialog", (dialog) => dialog.accept());
  const panel = await subscriber(t, { clientId: "panel", clean: false, properties: { sessionExpiryInterval: 600 } });
  await panel.endAsync();
  const sensor = await mqtt.connectAsync(brokerUrl, { clientId: "sensor", reconnectPeriod: 0 });
  t.after(() => sensor.end(true));

  const markup = "<img src=x onerror=alert(1)>";
  await page.click("#watch-start");
  await shows(page, "#watch-state", "Watching");
  await page.fill("#publish-topic", "plant/door/state");
  await page.fill("#publish-payload", markup);
  await page.selectOption("#publish-level", "high");
  await page.selectOption("#publish-qos", "1");
  await page.check("#publish-retain");
  await page.press("#publish-payload", "Enter");
  await shows(page, "#publish-state", "Published at level high");
  await shows(page, "#watch tbody tr", `${markup}high`);
  const [form, rows] = await Promise.all(["#publish-form", "#watch table"].map((part) => page.locator(part).boundingBox()));
  assert.ok(form && rows && form.y < rows.y, "arriving messages do not push the form down");

  await shows(page, "#sessions tbody tr", /^paneloffline1 waiting/);
  assert.equal(await page.locator("#sessions tr", { hasText: "sensor" }).count(), 0);
  await page.fill("#search", "SENS");
  await shows(page, "#sessions tbody tr", "sensor");
  await page.fill("#search", "panel");
  await page.click("#sessions button:has-text('panel')");
  await shows(page, "#subscriptions tbody tr", "plant/#1");
  await shows(page, "#topics tbody tr", "plant/door/statehigh1");

  await page.click("#retained-refresh");
  for (const branch of ["plant/", "door/"]) await page.click(`#retained td button:has-text('${branch}')`);
  await shows(page, "#retained tbody tr", `state${markup}high`);
  assert.equal(await page.locator("main img").count(), 0);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  await page.click("#retained td button:has-text('Delete')");
  await shows(page, "#retained", "Nothing is retained here");
  await page.click("#sessions button:has-text('Delete')");
  await shows(page, "#sessions", "No client to list");
  await page.locator("#client").waitFor({ state: "hidden" });
});

test("a client whose backlog stands beyond the broker is named, with the fix", async (t) => {
  const page = await open(t, TCP_ONLY_PAGE, 360);
  await shows(page, "#state", "Live");
  assert.equal(await page.isVisible("#overruns"), false);

  const overruns = [{ id: "<img src=x>", remote: "192.0.2.7:5", pacing: "kernel", fix: `Set "pacing: receipts" on its listener.` }];
  const totals = await (await fetch(new URL("api/v1/totals", TCP_ONLY_PAGE))).json();
  await page.route("**/totals", (route) => route.fulfill({ json: { ...totals, overrun_sessions: 3, overruns } }));
  await shows(page, "#overruns tbody tr", /^<img src=x>192.0.2.7:5kernelSet "pacing: receipts"/);
  await shows(page, "#overruns", "And 2 more.");
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

  await page.unroute("**/totals");
  await page.locator("#overruns").waitFor({ state: "hidden" });
});
