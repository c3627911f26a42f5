// Buying from the seller of x402's makers, on a real chain.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, test } from "node:test";

import { Agent, type Config, OverLimitError } from "../src/index.js";
import { STOA, closing, newFolder } from "./support.js";

const shop = spawn(process.execPath, ["../../tests/interop/x402-shop.js"], {
  stdio: ["pipe", "pipe", "inherit"],
});
after(() => shop.stdin.end());
const lines = createInterface(shop.stdout)[Symbol.asyncIterator]();
const facts = String((await lines.next()).value);
const { url, settings } = JSON.parse(facts) as { url: string; settings: Config };

const home = join(await newFolder(), "ada");
const buyer = closing(await Agent.open(home, { config: settings }));
const wallet = execFileSync(STOA, ["--home", home, "--json", "chain"], { encoding: "utf8" });
shop.stdin.write(`${(JSON.parse(wallet) as { address: string }).address}\n`);
assert.equal((await lines.next()).value, "funded");

test("a fetch pays only within its max, and once for an id", async () => {
  const unpaid = await buyer.fetch(`${url}/weather?city=Oslo`);
  assert.deepEqual([unpaid.status, unpaid.price?.units, unpaid.paid.units], [402, 25n, 0n]);
  await assert.rejects(buyer.fetch(`${url}/weather?city=Oslo`, { max: 24 }), OverLimitError);

  const options = { data: { a: "b" }, max: "$0.01", requestId: "once" };
  const answer = await buyer.fetch(`${url}/shout`, options);
  assert.deepEqual([answer.text, answer.paid.units], ['{"A":"B"}', 25n]);
  assert.deepEqual(await buyer.fetch(`${url}/shout`, options), answer);
  assert.equal((await buyer.balances()).spent.units, 25n);
  assert.equal((await buyer.hire(`${url}/shout`, "hello")).output, "HELLO");
});

test("a discovered card is found and hired", async () => {
  const bob = closing(await Agent.temporary("bob"));
  await bob.offer("text.loud", { price: 0, description: "Is loud" }, (text) => text.toUpperCase());
  const site = (await bob.status()).url.replace("ws", "http");
  const found = await buyer.discover(`${site}/offers/text.loud/.well-known/agent-card.json`);
  assert.equal(found.a2aSkills, 1);
  const { results } = await buyer.find({ capability: "x.a2a" });
  const [offer] = results;
  assert.equal(offer?.via, "a2a");
  assert.equal((await buyer.hire(offer.name, "abc")).output, "ABC");
});
