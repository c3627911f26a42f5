import assert from "node:assert/strict";
import { test } from "node:test";

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { decode } from "@toon-format/toon";

import { Agent, python } from "./agent.js";
import { Anvil } from "./anvil.js";
import { buyer, facilitator, seller } from "./x402.js";

/** An agent with x402 on, whose wallet has gas and so many tokens. */
async function agentOn(t, anvil, name, tokens, settings = {}) {
  const agent = await Agent.start(t, name, { ...anvil.settings, ...settings });
  const [{ address }] = await agent.run("channel", "wallet");
  await anvil.fund(address, tokens);
  return Object.assign(agent, { address });
}

/** Hides a 402's header, so that a buyer reads its body, which is version 1's. */
async function inVersion1(request) {
  const response = await fetch(request);
  return response.status === 402 ? new Response(response.body, { status: 402 }) : response;
}

for (const way of ["by itself", "through their facilitator"]) {
  test(`the makers' buyers pay an agent that settles ${way}`, async (t) => {
    const anvil = await Anvil.start(t);
    const settler = way === "by itself" ? undefined : await facilitator(t, anvil);
    const shop = await agentOn(t, anvil, "shop", 0n, settler && { "x402.facilitator": settler.url });
    await shop.run("offer", "text.shout", "Rewrites text in capital letters", "--price", "25", "--", "tr", "a-z", "A-Z");
    const url = `${shop.webUrl}/offers/text.shout`;
    const { key, account } = await anvil.newWallet(10_000n);
    const buy = async (pay, body) => assert.equal(await (await pay(url, { method: "POST", body })).text(), body.toUpperCase());

    await buy(buyer(account), "typescript");
    await buy(buyer(account, inVersion1), "version 1");
    assert.equal(await python("clients.py", "x402", url, key, "python"), "PYTHON");
    await Promise.all(Array.from({ length: 10 }, (_, n) => buy(buyer(account), `at once ${n}`)));

    const books = await shop.books();
    assert.deepEqual([books.x402.wallet, books.earned.work, books.prepaid, books.escrow], ["325", "325", {}, {}]);
    assert.deepEqual([await anvil.tokensOf(shop.address), await anvil.tokensOf(account.address)], [325, 10_000 - 325]);
    assert.equal(await anvil.client.getTransactionCount(shop), settler ? 0 : 13);
    if (settler) {
      const { items } = await (await fetch(`${settler.url}/discovery/resources`)).json();
      assert.deepEqual([items[0].resource, items[0].description], [url, "Rewrites text in capital letters"]);
    }
  });
}

for (const version of [2, 1]) {
  test(`an agent pays the makers' seller of version ${version}`, async (t) => {
    const anvil = await Anvil.start(t);
    const settler = await facilitator(t, anvil);
    const { address: payee } = (await anvil.newWallet(0n)).account;
    const url = await seller(t, version, settler.url, payee);
    const alice = await agentOn(t, anvil, "alice", 1000n, { allow_private_urls: "true" });

    assert.deepEqual(await alice.run("fetch", `${url}/shout`, "--data", '"hi"', "--max", "25"), [{ status: 200, body: '"HI"', paid: "25" }]);
    assert.equal((await alice.run("hire", `${url}/shout`, "by its url"))[0].result.content, "BY ITS URL");
    await assert.rejects(alice.run("fetch", `${url}/weather`, "--max", "24"), /asks 25/);
    await assert.rejects(alice.run("fetch", `${url}/weather`), /--max 25/);

    const model = new Client({ name: "a test", version: "1" });
    await model.connect(new StdioClientTransport({ command: process.env.STOA, args: ["mcp", "--home", alice.home, "--max", "30", "--budget", "40"] }));
    t.after(() => model.close());
    const ask = async (max) => decode((await model.callTool({ name: "fetch", arguments: { url: `${url}/weather`, max } })).content[0].text);
    assert.equal((await ask()).price, 25);
    assert.deepEqual(await ask(30), { paid: 25, budget_left: 15, status: 200, untrusted_body: '{"sky":"clear"}' });
    assert.equal((await ask(30)).error, "over_limit");

    assert.ok((await alice.run("discover", settler.url))[0].x402_resources >= 1);
    const [found] = await alice.run("find", "weather", "city");
    assert.deepEqual([found.via, found.provider, found.price], ["x402", `${url}/weather`, "25"]);
    const [hired] = await alice.run("hire", found.name, '{"city": "Bergen"}');
    assert.deepEqual([JSON.parse(hired.result.content), hired.paid], [{ city: "Bergen", sky: "clear" }, "25"]);

    const books = await alice.books();
    assert.deepEqual([books.spent, books.x402], ["100", { wallet: "-100", authorized: "0" }]);
    assert.deepEqual([await anvil.tokensOf(payee), await anvil.tokensOf(alice.address)], [100, 900]);
  });
}
