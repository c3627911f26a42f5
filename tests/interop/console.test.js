import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { Agent, eventually } from "./agent.js";
import { startBrowser } from "./browser.js";

const HTML = `<img src=x onerror="document.title='broken'"><b>bold</b><script>document.title='broken'</script>`;

test("the console", async (t) => {
  const [alice, bob] = await Promise.all(["alice", "bob"].map((name) => Agent.start(t, name)));
  const [{ url }] = await bob.run("console", "--no-open");
  const browser = await startBrowser(t);
  const page = await (await browser.newContext()).newPage();
  page.setDefaultTimeout(90_000);
  const [origins, faults] = [new Set(), []];
  page.on("request", (request) => origins.add(new URL(request.url()).origin));
  page.on("pageerror", (error) => faults.push(error));
  const watching = page.waitForResponse(/\/v1\/packets/);
  await page.goto(url);
  await page.getByText("follows nobody yet").waitFor();
  await watching;

  await t.test("follows an agent, by keyboard", async () => {
    await eventually(async () => {
      await page.keyboard.press("Tab");
      return page.evaluate("document.activeElement.name === 'url'");
    });
    await page.keyboard.type(alice.id.url);
    await page.keyboard.press("Tab");
    await page.keyboard.type("500\n");
    await page.getByText("Following alice, which may owe 500").waitFor();
    assert.equal((await bob.run("status"))[0].peers[0].credit_limit, "500");
    await page.locator("#graph text", { hasText: "alice" }).waitFor();
  });

  await t.test("shows a payment as it happens", async () => {
    await alice.run("follow", bob.id.url);
    await page.locator("#links").getByText("up", { exact: true }).waitFor();
    const flown = page.locator("#graph .packet.good").first().waitFor({ state: "attached" });
    await alice.run("publish", "--to", "bob", HTML);
    await flown;
    await page.locator("#packets").getByRole("row", { name: "from alice bob storage 10 fulfilled" }).waitFor();
    await page.locator("#links").getByText("owes us 10").waitFor();
    await page.locator("#legend").getByText("store 10").waitFor();
  });

  await t.test("shows HTML as text", async () => {
    await page.getByRole("button", { name: "Query" }).press("Enter");
    assert.equal(await page.locator("#events .prose").textContent(), HTML);
    assert.equal(await page.locator("#events :is(img, b, script)").count(), 0);
    assert.equal(await page.title(), "bob · Stoa");
  });

  await t.test("shows what a metered job cost, and not its cap, as the commands do", async () => {
    await alice.run("offer", "text.copy", "Copies", "--price", "24", "--pricing", "per_second", "--cap", "4000", "--", "cat");
    const { paid } = (await bob.run("hire", "text.copy", "hello"))[0];
    await page.locator("#jobs").getByRole("row", { name: `text.copy@v1 ${paid} done` }).waitFor({ timeout: 30_000 });
    const plainly = (...words) => promisify(execFile)(process.env.STOA, ["--home", bob.home, ...words]);
    assert.match((await plainly("find", "--cap", "text.copy")).stdout, /up to 4000, at 0\.000024 USD a second/);
    const sent = await plainly("intent", "send", "--to", "alice", "--service", "text.copy", "--bid", "4000", "hello");
    assert.match(sent.stderr, /paid in 4010, and the work cost \d{1,3}\n/);
  });

  await t.test("has a dark look, fits a narrow screen, and outlasts a reload", async () => {
    const background = () => page.evaluate("getComputedStyle(document.body).backgroundColor");
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    await page.setViewportSize({ width: 360, height: 740 });
    await page.reload();
    await page.locator("#events .prose").waitFor();
    assert.notEqual(await background(), light);
    assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 360);
  });

  await t.test("cannot be used by another page, nor twice by one address", async (t) => {
    const { url: admin, token } = JSON.parse(await readFile(join(bob.home, "admin.json"), "utf8"));
    const site = createServer((_, response) => response.end("another site")).listen(0, "127.0.0.1");
    t.after(() => site.close());
    await once(site, "listening");
    const other = await (await browser.newContext()).newPage();
    await other.goto(`http://127.0.0.1:${site.address().port}`);
    const attempt = (options) => other.evaluate(([url, options]) => fetch(url, options).then((it) => it.type, () => "blocked"), [`${admin}/v1/unfollow`, options]);
    const request = { method: "POST", body: '{"name":"alice"}', headers: { authorization: `Bearer ${token}`, "content-type": "application/json" } };
    assert.equal(await attempt(request), "blocked");
    await attempt({ ...request, mode: "no-cors" });
    assert.equal((await bob.run("status"))[0].peers.length, 1);
    await other.goto(url);
    await other.getByText("this address has been used").waitFor();
  });

  await t.test("unfollows", async () => {
    page.once("dialog", (dialog) => dialog.accept());
    await page.getByRole("button", { name: "Unfollow alice" }).press("Enter");
    await page.getByText("Unfollowed alice").waitFor();
    assert.deepEqual((await bob.run("status"))[0].peers, []);
  });

  assert.deepEqual([[...origins], faults], [[new URL(url).origin], []]);
});
