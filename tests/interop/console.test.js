import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { promisify } from "node:util";

import { Agent, eventually, freePort } from "./agent.js";
import { openConsole, startBrowser } from "./browser.js";

const HTML = `<img src=x onerror="document.title='broken'"><b>bold</b><script>document.title='broken'</script>`;

process.env.STOA_MARKET__MODEL = "none";

/** Starts agents that others reach only through wires, which the test can cut. */
function wiring(t) {
  const sockets = new Set();
  let isCut = false;
  return {
    async start(name) {
      const port = await freePort();
      const wire = createTcpServer((near) => {
        if (isCut) return near.destroy();
        const far = connect(port, "127.0.0.1");
        for (const [one, other] of [[near, far], [far, near]]) {
          sockets.add(one);
          one.on("error", () => {}).on("close", () => other.destroy()).pipe(other);
        }
      });
      await once(wire.listen(0, "127.0.0.1"), "listening");
      t.after(() => wire.close());
      return Agent.start(t, name, { listen: `127.0.0.1:${port}`, url: `ws://127.0.0.1:${wire.address().port}` });
    },
    cut() {
      isCut = true;
      for (const socket of sockets) socket.destroy();
    },
    mend: () => (isCut = false),
  };
}

/** Sells work by a worker, and gives the function that hangs it up. */
async function connectWorker(agent, name) {
  const { url, token } = JSON.parse(await readFile(join(agent.home, "admin.json"), "utf8"));
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
  const body = JSON.stringify({ name, description: "Done by a worker", price: "7" });
  const response = await fetch(`${url}/v1/work`, { method: "POST", headers, body });
  assert.equal(response.status, 200);
  const reader = response.body.getReader();
  await reader.read();
  return () => reader.cancel();
}

const rowIn = (page, table, name) => page.locator(table).getByRole("row", { name });

test("the console", async (t) => {
  const [alice, bob] = await Promise.all(["alice", "bob"].map((name) => Agent.start(t, name)));
  const browser = await startBrowser(t);
  const { page, url, origins, faults } = await openConsole(browser, bob);
  await page.getByText("follows nobody yet").waitFor();

  await t.test("follows an agent, by keyboard", async () => {
    await eventually(async () => {
      await page.keyboard.press("Tab");
      return page.evaluate("document.activeElement.name === 'url'");
    });
    await page.keyboard.type(alice.id.url);
    await page.keyboard.press("Tab");
    await page.keyboard.type("500\n");
    await page.getByText("Following alice, which may owe $0.0005.").waitFor();
    assert.equal((await bob.run("status"))[0].peers[0].credit_limit, "500");
    await page.locator("#graph text", { hasText: "alice" }).waitFor();
  });

  await t.test("shows a payment as it happens", async () => {
    await alice.run("follow", bob.id.url);
    await page.locator("#links").getByText("up", { exact: true }).waitFor();
    const flown = page.locator("#graph .packet.good").first().waitFor({ state: "attached" });
    await alice.run("publish", "--to", "bob", HTML);
    await flown;
    await page.locator("#packets").getByRole("row", { name: "from alice bob storage $0.00001 fulfilled" }).waitFor();
    await page.locator("#links").getByText("owes us $0.00001").waitFor();
    await page.locator("#legend").getByText("store $0.00001").waitFor();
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
    const cost = `0.${paid.padStart(6, "0")}`.replace(/0{1,4}$/, "");
    await rowIn(page, "#jobs", `-$${cost} `).getByText("done").waitFor();
    await page.getByRole("button", { name: "Search" }).click();
    await rowIn(page, "#found", "up to $0.004 by the second").waitFor();
    const plainly = (...words) => promisify(execFile)(process.env.STOA, ["--home", bob.home, ...words]);
    assert.match((await plainly("find", "--cap", "text.copy")).stdout, /up to 4000, at 0\.000024 USD a second/);
    const sent = await plainly("intent", "send", "--to", "alice", "--service", "text.copy", "--bid", "4000", "hello");
    assert.match(sent.stderr, /paid in 4010 \(\$0.00401\), and the work cost \d{1,3} \(/);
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

test("the console's market", async (t) => {
  const wires = wiring(t);
  const [alice, bob, carol] = await Promise.all(["alice", "bob", "carol"].map(wires.start));
  const { page, origins, faults } = await openConsole(await startBrowser(t), bob);
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  const dialog = page.getByRole("dialog");
  const button = (name) => page.getByRole("button", { name, exact: true });
  const spent = async () => BigInt((await bob.books()).spent);
  const fitsEachScreen = async () => {
    const overflowing = "[...document.querySelectorAll('html, dialog[open], .stacks')].filter((it) => it.scrollWidth > it.clientWidth).map((it) => it.id)";
    for (const width of [360, 1000, 1280]) {
      await page.setViewportSize({ width, height: 740 });
      assert.deepEqual(await page.evaluate(overflowing), [], `at ${width} px`);
    }
  };

  /** Searches until an offer has spread. */
  async function find(wish, row) {
    await page.getByRole("searchbox").fill(wish);
    await eventually(async () => {
      await page.getByRole("searchbox").press("Enter");
      await page.locator("#find output:not([aria-busy])").waitFor({ state: "attached" });
      return rowIn(page, "#found", row).count();
    });
  }

  async function openHire(seller, name) {
    await find(name, `Hire ${seller} for ${name}@v1`);
    await button(`Hire ${seller} for ${name}@v1`).press("Enter");
    await dialog.waitFor();
  }

  // Carol's work is done here, so that the test can count its runs.
  const runs = [];
  const endpoint = createServer(async (request, response) => {
    const input = await text(request);
    if (input === "cut" && !runs.includes(input)) wires.cut();
    runs.push(input);
    response.end(input);
  });
  await once(endpoint.listen(0, "127.0.0.1"), "listening");
  t.after(() => endpoint.close());
  await carol.run("offer", "text.echo", `Repeats ${HTML}`, "--price", "25", "--url", `http://127.0.0.1:${endpoint.address().port}`);

  await t.test("makes an invite that can be copied and used, and revokes it", async () => {
    await page.getByLabel("Each may owe").fill("$0.25");
    await page.getByLabel("Uses").fill("2");
    await button("Make an invite").dblclick();
    await button("Copy").press("Enter");
    await page.getByText("Copied.").waitFor();
    const word = await page.evaluate("navigator.clipboard.readText()");
    const [invite, ...more] = await bob.run("invite", "--list");
    assert.deepEqual([invite.credit, more], ["250000", []]);
    await alice.run("join", word);
    await rowIn(page, "#invites", `${invite.id} $0.25 1 `).waitFor();
    await fitsEachScreen();
    await button(`Revoke invite ${invite.id}`).press("Enter");
    await page.getByText("Revoked invite").waitFor();
    assert.equal(await page.getByLabel("New invite").inputValue(), "");
    await assert.rejects(carol.run("join", word));
  });

  await t.test("shows who has dialled in, and follows it with an exact credit", async () => {
    await carol.run("follow", bob.id.url);
    await button(`Follow ${carol.id.pubkey.slice(0, 8)}…`).press("Enter");
    // A float cannot hold this many units.
    await page.keyboard.type("9007199254.740993 usd\n");
    await page.getByText("which may owe $9007199254.740993.").waitFor();
    const { peers } = (await bob.run("status"))[0];
    assert.equal(peers.find((peer) => peer.pubkey === carol.id.pubkey).credit_limit, "9007199254740993");
    await page.locator("#dialled-in").getByText("Nobody").waitFor();
    await bob.run("follow", carol.id.url, "--as", "carol");
  });

  await t.test("shows offers with their sales and failures, and leaves typing alone", async () => {
    await page.getByRole("searchbox").pressSequentially("half a wi");
    await bob.run("offer", "text.picky", "Takes only yes", "--price", "$0.001", "--", "grep", "yes");
    await alice.run("hire", "text.picky", "yes");
    await assert.rejects(alice.run("hire", "text.picky", "no"));
    await rowIn(page, "#offers", /text\.picky@v1.* Last failure: .* \$0\.001 1 1 up/).waitFor();
    await rowIn(page, "#jobs", /sold to alice .*\+\$0\.001 done/).waitFor();
    await bob.run("offer", "text.slow", "Copies", "--price", "24", "--pricing", "per_second", "--cap", "4000", "--", "cat");
    await rowIn(page, "#offers", "up to $0.004 by the second").waitFor();
    await page.keyboard.type("sh");
    assert.equal(await page.getByRole("searchbox").inputValue(), "half a wish");
  });

  await t.test("shows which offers are down, its own and others'", async () => {
    const hangUps = [await connectWorker(bob, "text.mine"), await connectWorker(alice, "text.hers")];
    await rowIn(page, "#offers", /text\.mine@v1.* up worker/).waitFor();
    await Promise.all(hangUps.map((hangUp) => hangUp()));
    await rowIn(page, "#offers", /text\.mine@v1.* down worker/).waitFor();
    await find("text.hers", "alice down");
  });

  await t.test("shows the price first, and says what is wrong with a limit", async () => {
    await find("repeats", `Repeats ${HTML}`);
    await button("Hire carol for text.echo@v1").press("Enter");
    await dialog.getByText("Price at carol: $0.000025.").waitFor();
    const causes = { "0.01": "Write money, such as $0.01", "$0.0000001": "smallest amount is $0.000001", "$1,000": "only digits", "$99999999999999": "largest amount", 24: "$0.000024 is less than it costs" };
    for (const [limit, cause] of Object.entries(causes)) {
      await dialog.getByLabel("Pay at most").fill(limit);
      await page.keyboard.press("Enter");
      await dialog.getByText(cause).waitFor();
    }
    assert.deepEqual([await spent(), runs], [0n, []]);
    await page.keyboard.press("Escape");
  });

  await t.test("hires by keyboard, and shows the result as text", async () => {
    const input = `  ${HTML}\n é`;
    // The focus is back on the button that opened the form.
    await page.keyboard.press("Enter");
    await dialog.waitFor();
    await page.keyboard.insertText(input);
    for (const key of ["Tab", "Tab"]) await page.keyboard.press(key);
    await page.keyboard.type("$0.01\n");
    await dialog.getByText("Done by carol, for $0.000025.").waitFor();
    assert.deepEqual([runs, await dialog.getByLabel("Result").textContent()], [[input], input]);
    assert.equal(await page.locator("body :is(img, script), dialog b").count(), 0);
    await fitsEachScreen();
  });

  await t.test("pays once for a double click, and again for a new job", async () => {
    await button("New job").click();
    await button("Hire").dblclick();
    await dialog.getByText("Done by carol").waitFor();
    await page.keyboard.press("Enter");
    await button("Close").click();
    await rowIn(page, "#jobs", /bought from carol .*-\$0\.000025 done/).nth(1).getByRole("button").click();
    assert.equal(await dialog.getByLabel("Result").textContent(), runs[0]);
    assert.deepEqual([await spent(), runs.length], [50n, 2]);
    await button("Close").click();
  });

  await t.test("pays once when the answer is lost and the page is loaded again", async () => {
    await openHire("carol", "text.echo");
    await page.route("**/v1/hire", (route) => route.fetch().then(() => route.abort()), { times: 1 });
    await dialog.getByRole("textbox", { name: "Input" }).fill("lost");
    await button("Hire").click();
    await dialog.getByText("The outcome is unknown").waitFor();
    await page.reload();
    await button("Ask again").click();
    assert.equal(await dialog.getByLabel("Result").textContent(), "lost");
    assert.deepEqual([await spent(), runs.length], [75n, 3]);
    await button("Close").click();
  });

  await t.test("tells of a failure, and of the sellers that were tried first", async () => {
    await alice.run("offer", "text.echo", "Never works", "--price", "5", "--", "false");
    await bob.run("rate", "alice", "1");
    await bob.run("rate", "carol", "0.3");
    await openHire("alice", "text.echo");
    await dialog.getByRole("textbox", { name: "Input" }).fill("anyone");
    await dialog.getByLabel("Seller").selectOption("Any seller");
    await dialog.getByText("Prices with fees: $0.000005 to $0.000025.").waitFor();
    await dialog.getByLabel("Pay at most").fill("$0.001");
    await button("Hire").click();
    await dialog.getByText("Done by carol").waitFor();
    assert.match(await dialog.getByRole("listitem").textContent(), /^alice: .*exit status.*It cost nothing\.$/);
    await dialog.getByLabel("Seller").selectOption("alice");
    await button("Hire").click();
    await dialog.getByText("It failed: ").waitFor();
    await button("Close").click();
    await rowIn(page, "#jobs", /bought from alice .* failed/).first().waitFor();
  });

  await t.test("shows a payment as pending while a link is cut, and then picks its job up", async () => {
    const before = await spent();
    await openHire("carol", "text.echo");
    await dialog.getByRole("textbox", { name: "Input" }).fill("cut");
    await button("Hire").click();
    await dialog.getByText("The outcome is unknown").waitFor();
    await button("Close").click();
    await rowIn(page, "#pending", "carol $0.000025").waitFor();
    await rowIn(page, "#jobs", "$0.000025 pending unknown").waitFor();
    await fitsEachScreen();
    wires.mend();
    await page.locator("#pending").waitFor({ state: "hidden" });
    await button("Show").click();
    await button("Ask again").click();
    assert.equal(await dialog.getByLabel("Result").textContent(), "cut");
    // The cut may have voided the first payment or not. Either way, one is made.
    assert.equal((await spent()) - before, 25n);
  });

  assert.deepEqual([origins.size, faults], [1, []]);
});

test("the console in another asset", async (t) => {
  const agent = await Agent.start(t, "yuki", { "asset.code": "JPY", "asset.scale": 0 });
  await agent.run("offer", "text.copy", "Copies", "--price", "1200", "--", "cat");
  const { page } = await openConsole(await startBrowser(t), agent);
  await rowIn(page, "#offers", "1200 JPY").waitFor();
  for (const [credit, answer] of [["$5", "Write money, such as 1 JPY"], ["0.5jpy", "The smallest amount is 1 JPY."], ["500jpy", "500 JPY"]]) {
    await page.getByLabel("Each may owe").fill(credit);
    await page.keyboard.press("Enter");
    await page.getByRole("region", { name: "Invites" }).getByText(answer).waitFor();
  }
});
