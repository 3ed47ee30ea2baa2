// The dashboard in Chromium, on the nodes that integration/replica_operations_test.go has set up.
import assert from "node:assert/strict";
import { test } from "node:test";
import { launchBrowser } from "../support/browser.js";

test("the leader, the members and a missing quorum are shown", async (t) => {
  const browser = await launchBrowser();
  t.after(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 360, height: 900 } });

  await page.goto(process.env.PAGE ?? "");
  await page.locator("#leader", { hasText: /^Led by n[01] · this node has a quorum · 3 voters$/ }).waitFor();
  for (const hasText of [/^n[01]leaderUp\d+$/, /^n[01]voterUp\d+$/, /^n2voterDown–$/]) await page.locator("#members tr", { hasText }).waitFor();
  assert.equal(await page.locator("#trouble").textContent(), "");
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

  await page.goto(process.env.LONE_PAGE ?? "");
  await page.locator("#trouble", { hasText: /^No quorum/ }).waitFor();
  await page.locator("#leader", { hasText: /^No leader · no quorum/ }).waitFor();
});
