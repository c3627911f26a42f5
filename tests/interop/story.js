// Uses nearly every verb, and leaves Alice's home with every kind of record that release 0.1.0 keeps.
// Bob trades with her and has channels with her. Carol settles with her through an engine. Dave is
// known to her only from the web.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { readdir, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

import { eventually } from "./agent.js";
import { Client } from "./ainp.js";

/** @typedef {import("./homes.js").Home} Home */
/** @typedef {import("./homes.js").Sandbox} Sandbox */

export const SHOUT = ["text.shout", "Rewrites text in capital letters", "--price", "25", "--", "tr", "a-z", "A-Z"];
export const GRANT = ["credit", "grant", "carol", "77", "--reason", "a gift"];
export const EMBEDDING = {
  b64: Buffer.from(new Float32Array([1, 0, 0]).buffer).toString("base64"),
  dim: 3,
  dtype: "f32",
  model: "https://models.example.com/tiny/v1",
};
const ENGINE_SECRET = "the-secret-of-the-engine";

/**
 * Starts anvil, and gives a function that calls it.
 * @param {Sandbox} sandbox
 */
async function startChain(sandbox) {
  const packages = fileURLToPath(new URL("node_modules/@foundry-rs", import.meta.url));
  const anvil = (await readdir(packages)).map((name) => join(packages, name, "bin/anvil")).find(existsSync);
  assert.ok(anvil, "anvil is missing: run `npm ci` in tests/interop");
  const port = await sandbox.port();
  sandbox.spawn(anvil, ["--port", String(port), "--silent"]);
  const url = `http://127.0.0.1:${port}`;
  /** @type {(method: string, ...params: string[]) => Promise<boolean>} */
  const call = async (method, ...params) => {
    const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
    return (await fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body })).ok;
  };
  await eventually(() => call("eth_chainId").catch(() => false));
  return { url, call };
}

/** A settlement engine of RFC 38, which takes no order until it is opened. */
class Engine {
  isOpen = false;
  /** The idempotency keys of the orders. */
  refused = new Set();
  taken = new Set();
  agentUrl = "";
  server = createServer((request, response) => {
    const isOrder = request.url?.endsWith("/settlements");
    if (isOrder) (this.isOpen ? this.taken : this.refused).add(request.headers["idempotency-key"]);
    response.writeHead(isOrder && !this.isOpen ? 503 : 201, { connection: "close" }).end("{}");
  }).unref();

  /**
   * @param {Home} agent
   * @param {Home} peer
   */
  async serve(agent, peer) {
    const port = await agent.sandbox.port();
    await once(this.server.listen(port, "127.0.0.1"), "listening");
    const listen = `127.0.0.1:${await agent.sandbox.port()}`;
    this.agentUrl = `http://${listen}/${ENGINE_SECRET}/accounts/${peer.id.pubkey}/settlements`;
    await agent.configure({
      "engines.bank.url": `http://127.0.0.1:${port}`,
      "engines.bank.listen": listen,
      "engines.bank.secret": ENGINE_SECRET,
      "engines.bank.peers": peer.name,
    });
  }

  /**
   * Tells the agent that the peer has paid 3.5 units, so that half a unit is carried.
   * @param {string} key
   */
  async announce(key) {
    const headers = { "content-type": "application/json", "idempotency-key": key };
    const response = await fetch(this.agentUrl, { method: "POST", headers, body: '{"amount":"35","scale":7}' });
    assert.equal(response.status, 201);
  }
}

/**
 * Connects a client that speaks only AINP, with the keys of `earlier` if that is given.
 * @param {Home} broker
 * @param {Client} [earlier]
 */
export function connect(broker, earlier) {
  const client = new Client(broker.id.url, false);
  // Its broker may be killed under it.
  client.socket.on("error", () => {});
  return earlier ? Object.assign(client, { keys: earlier.keys, did: earlier.did }) : client;
}

/**
 * @param {Home} alice
 * @param {Home} bob
 */
async function tradeEvents(alice, bob) {
  await alice.run("publish", "-t", "t=weather", "Rain at dawn");
  await bob.run("publish", "--to", "alice", "Hello, Alice");
  await bob.run("pay", "alice", "40", "--prepay");
  const subscription = bob.background("subscribe", "alice", "-t", "t=weather");
  await eventually(() => subscription.results.length > 0);
  await subscription.stop();
  await bob.run("query", "alice", "-k", "1");
  await bob.run("credit", "withdraw", "alice");
  await alice.run("pay", "bob", "30");
}

/**
 * Leaves finished jobs, an agreement, a subscription, and a job that runs while the file `gate` exists.
 * @param {Home} alice
 * @param {Home} bob
 */
async function tradeWork(alice, bob) {
  await bob.run("offer", ...SHOUT);
  await alice.run("offer", "text.echo", "Repeats text", "--pricing", "subscription", "--price", "60", "--", "cat");
  await writeFile(join(alice.sandbox.folder, "gate"), "");
  await alice.run("offer", "text.slow", "Waits", "--price", "40", "--time-limit", "1h", "--", "sh", "-c", "while [ -e gate ]; do sleep 0.1; done; cat");
  await alice.run("hire", "text.shout", "good morning", "--from", "bob");
  await alice.run("rate", "bob", "0.9");
  await bob.run("hire", "text.echo", "first", "--from", "alice");
  const need = { need: "rewrite text in capital letters", candidates: [{ tests: [{ input: { line: "hi" }, output: { loud: "HI" } }] }] };
  await writeFile(join(alice.sandbox.folder, "need.json"), JSON.stringify(need));
  await alice.run("agree", "bob", "need.json", '{"line": "good day"}');
  await bob.run("hire", "text.slow", "at last", "--from", "alice", "--no-wait");
}

/**
 * Leaves an intent in the inbox, one in the queue, an advertisement and a deal.
 * @param {Home} alice
 * @param {Home} bob
 */
async function tradeIntents(alice, bob) {
  const buyer = connect(alice);
  const seller = connect(alice);
  for (const client of [buyer, seller]) await alice.run("credit", "grant", client.did, "20000", "--reason", "mint");
  const capability = { description: "Schedules meetings", embedding: EMBEDDING, tags: ["calendar"], version: "1.0.0" };
  const advert = { id: randomUUID(), ttl: 3_600_000, payload: { capabilities: [capability] } };
  await seller.send("ADVERTISE", advert);
  await seller.next("RESULT");

  const proposal = { price: 7, latency_ms: 900, confidence: 0.9, privacy: "public", terms: { escrow_required: true } };
  const constraints = { max_rounds: 10, timeout_per_round_ms: 60_000, convergence_threshold: 0.9 };
  const terms = { negotiation_id: "meeting", proposal, constraints };
  await buyer.send("NEGOTIATE", { to_did: seller.did, payload: { ...terms, round: 1, phase: "OFFER" } });
  await seller.next("NEGOTIATE");
  await seller.send("NEGOTIATE", { to_did: buyer.did, payload: { ...terms, round: 2, phase: "ACCEPT" } });
  await buyer.next("NEGOTIATE");
  await alice.one("intent", "discover", capability.description);
  for (const client of [buyer, seller]) {
    client.socket.close();
    await once(client.socket, "close");
  }

  /** @param {string[]} words */
  const send = (...words) => bob.one("intent", "send", "--no-wait", ...words);
  const queued = await send("--to", seller.did, "--via", "alice", "--bid", "20", "Call me");
  const regretted = await send("--to", seller.did, "--via", "alice", "Never mind");
  await bob.run("intent", "cancel", regretted.id);
  const answered = await send("--to", "alice", "--bid", "10", "Is it raining?");
  const waiting = await send("--to", "alice", "--bid", "50", "Is the pass open?");
  await eventually(async () => (await alice.get("intents")).length === 2);
  await alice.run("intent", "reply", answered.id, "Yes");
  await eventually(async () => JSON.stringify(await bob.get("intents")).includes('"done"'));
  return { buyer, seller, advert, queued, waiting };
}

/**
 * Leaves a channel each way with an unredeemed claim, a debt, and an order that the engine has not taken.
 * @param {Record<"alice" | "bob" | "carol", Home>} agents
 * @param {Engine} engine
 */
async function settle({ alice, bob, carol }, engine) {
  await alice.run("channel", "open", "bob", "3000");
  await bob.run("channel", "open", "alice", "3000");
  await alice.run("settle", "bob", "--amount", "100");
  await bob.run("channel", "redeem");
  await alice.run("settle", "bob", "--amount", "50");
  await bob.run("settle", "alice", "--amount", "70");

  await alice.run("pay", "carol", "500");
  await engine.announce("first");
  await assert.rejects(alice.run("settle", "carol", "--amount", "200"), /503/);
  await carol.run("settle", "alice", "--record", "--received", "--amount", "200", "--reason", "by the bank");
  await carol.run("settle", "alice", "--record", "--paid", "--amount", "3", "--reason", "by the bank");
}

/**
 * @param {Home} alice
 * @param {Home} dave
 */
async function useTheWeb(alice, dave) {
  await dave.run("offer", "text.reverse", "Writes text backwards", "--price", "5", "--", "rev");
  await alice.run("discover", dave.webUrl);
  await dave.run("fetch", `${alice.webUrl}/anp/login`);
  await alice.run("did", "new", "shopping");
  await alice.run("did", "rotate", "shopping");
}

/**
 * A restore marks each peer's books as stale.
 * @param {Home} alice
 */
async function restoreFromBackup(alice) {
  await alice.stop();
  await alice.run("backup", "backup");
  await rm(alice.folder, { recursive: true });
  await alice.run("restore", "backup");
  await alice.start();
}

/**
 * Turns human authorization on, and leaves `GRANT` waiting for it.
 * @param {Home} alice
 */
async function askForApproval(alice) {
  await writeFile(join(alice.sandbox.folder, "passphrase"), "open sesame");
  await alice.run("approve", "--setup", "--passphrase-file", "passphrase");
  await assert.rejects(alice.run(...GRANT), /stoa approve/);
}

/**
 * Plays the story with one build, and leaves its agents running.
 * @param {Sandbox} sandbox
 * @param {string} binary
 */
export async function playStory(sandbox, binary) {
  const [alice, bob, carol, dave] = await Promise.all(["alice", "bob", "carol", "dave"].map((name) => sandbox.init(binary, name)));
  const chain = await startChain(sandbox);
  for (const agent of [alice, bob]) {
    const { address } = await agent.one("channel", "wallet");
    await chain.call("anvil_setBalance", address, "0xde0b6b3a7640000");
    await agent.configure({ "chains.test.rpc": chain.url, "chains.test.id": 31337, "chains.test.rate": 1000, "chains.test.confirmations": 1 });
  }
  const { contract } = await bob.one("channel", "deploy", "test");
  await alice.configure({ "chains.test.contract": contract, "limits.job_wait": "1s", "approval.wait": "1s" });
  // Those who log in to them have their DID documents on loopback.
  for (const agent of [alice, dave]) await agent.configure({ allow_private_urls: "true" });
  const engine = new Engine();
  await engine.serve(alice, carol);
  await Promise.all([alice, bob, carol, dave].map((agent) => agent.start()));
  await alice.befriend(bob);
  await alice.befriend(carol);
  await alice.run("peer", "add", "wallet", "--token", "the-token-of-the-wallet");
  await restoreFromBackup(alice);
  for (const agent of [bob, carol]) await agent.reach(alice);

  await tradeEvents(alice, bob);
  await tradeWork(alice, bob);
  const intents = await tradeIntents(alice, bob);
  await settle({ alice, bob, carol }, engine);
  await useTheWeb(alice, dave);
  await askForApproval(alice);
  for (const agent of [bob, carol]) await alice.agreeWith(agent);
  return { alice, bob, carol, dave, engine, intents };
}

const LISTINGS = [
  "id", "config get", "peer list", "routes", "balances", "credit show", "ledger history", "ledger earnings",
  "channel list", "jobs", "offer", "find", "agree", "intent inbox", "intent inbox --sent", "intent parties",
  "approve", "key log", "did list", "did show", "export",
];

/**
 * All that the commands show of a home, by command.
 * @param {Home} home
 */
export async function show(home) {
  /** @type {Record<string, any[]>} */
  const shown = {};
  for (const command of LISTINGS) shown[command] = await home.run(...command.split(" "));
  for (const job of shown.jobs.filter((job) => job.state === "done")) shown[`jobs ${job.id}`] = await home.run("jobs", job.id);
  return shown;
}
