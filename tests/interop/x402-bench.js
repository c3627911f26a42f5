// Times a paid call through Stoa's x402 door, through the makers' Express seller, and on prepaid credit.
// The makers' buyer pays both sellers, on one chain. Each line that it prints is one figure.

import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import express from "express";

import { Agent, eventually } from "./agent.js";
import { Anvil } from "./anvil.js";
import { buyer, facilitator, seller, serve } from "./x402.js";

const CALLS = 200;
const WARM_UP_CALLS = 20;
const BLOCK_MS = 2000;
/** On slow blocks a call's time goes by when it begins, so each begins at the same moments of a block. */
const PHASES_MS = [100, 300, 500, 700, 900, 1100, 1300, 1500, 1700, 1900];
const TOKENS = 1_000_000n;
const PLENTY = { "limits.free_rate": 100_000, "limits.spend_per_day": 1_000_000 };

/** @typedef {Record<string, () => Promise<string>>} Calls Each gives the seller's answer. */

/** @type {(() => unknown)[]} */
const cleanUps = [];
const scope = { after: (/** @type {() => unknown} */ cleanUp) => void cleanUps.push(cleanUp) };

/**
 * @param {Anvil} anvil
 * @param {string} name
 */
async function fundedAgent(anvil, name) {
  const agent = await Agent.start(scope, name, { ...anvil.settings, ...PLENTY });
  await anvil.fund((await agent.run("chain"))[0].address, TOKENS);
  return agent;
}

/**
 * @param {Anvil} anvil
 * @param {string} url
 */
async function byX402(anvil, url) {
  const pay = buyer((await anvil.newWallet(TOKENS)).account);
  return async () => (await pay(url, { method: "POST", body: "hello" })).text();
}

/**
 * @param {Anvil} anvil
 * @param {Agent} shop
 */
async function onCredit(anvil, shop) {
  const stranger = await fundedAgent(anvil, "stranger");
  await stranger.run("follow", shop.id.url, "--credit", "0");
  await stranger.run("pay", "shop", "100000", "--prepay", "--max", "100000");
  await eventually(async () => (await stranger.run("find", "--cap", "shop.shout")).length);
  const { url, token } = JSON.parse(await readFile(join(stranger.home, "admin.json"), "utf8"));
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
  const body = JSON.stringify({ capability: "shop.shout", input: "hello" });
  return async () => /** @type {any} */ (await (await fetch(`${url}/v1/hire`, { method: "POST", headers, body })).json()).result.content;
}

/** @param {() => Promise<string>} call */
async function timeOf(call) {
  const start = performance.now();
  const answer = await call();
  if (answer !== "HELLO") throw new Error(`the answer was ${answer}`);
  return performance.now() - start;
}

/**
 * @param {string} blocks
 * @param {Calls} calls
 * @param {number[][]} rounds The time of each call, in each round.
 */
function report(blocks, calls, rounds) {
  Object.keys(calls).forEach((name, index) => {
    const times = rounds.map((round) => round[index]).sort((a, b) => a - b);
    const mean = times.reduce((sum, time) => sum + time) / times.length;
    const median = (times[times.length / 2 - 1] + times[times.length / 2]) / 2;
    console.log(`${blocks}, ${name}: median ${median.toFixed(1)} ms, mean ${mean.toFixed(1)} ms, in ${times.length} calls`);
  });
}

/** @param {Calls} calls */
async function onInstantBlocks(calls) {
  const rounds = [];
  while (rounds.length < WARM_UP_CALLS + CALLS) {
    const round = [];
    for (const call of Object.values(calls)) round.push(await timeOf(call));
    rounds.push(round);
  }
  report("instant blocks", calls, rounds.slice(WARM_UP_CALLS));
}

/**
 * @param {Anvil} anvil
 * @param {Calls} calls
 */
async function onSlowBlocks(anvil, calls) {
  await anvil.client.setAutomine(false);
  await anvil.client.setIntervalMining({ interval: BLOCK_MS / 1000 });
  const height = () => anvil.client.getBlockNumber({ cacheTime: 0 });
  const rounds = [];
  for (const phase of PHASES_MS) {
    const round = [];
    for (const call of Object.values(calls)) {
      const before = await height();
      await eventually(async () => (await height()) > before);
      await sleep(phase);
      round.push(await timeOf(call));
    }
    rounds.push(round);
  }
  report("2-second blocks", calls, rounds);
}

try {
  const anvil = await Anvil.start(scope);
  const shop = await fundedAgent(anvil, "shop");
  // Both sellers have their work done by an Express route, so that neither starts a process for it.
  const work = express().post("/", express.text({ type: "*/*" }), ({ body }, response) => void response.type("text").send(body.toUpperCase()));
  await shop.run("offer", "shop.shout", "Rewrites text in capital letters", "--price", "25", "--url", await serve(scope, work));
  const { account } = await anvil.newWallet(0n);
  const makers = await seller(scope, 2, (await facilitator(scope, anvil)).url, account.address);
  const calls = {
    "the makers' Express seller": await byX402(anvil, `${makers}/shout`),
    "Stoa's x402 door": await byX402(anvil, `${shop.webUrl}/offers/shop.shout`),
    "Stoa on prepaid credit": await onCredit(anvil, shop),
  };
  await onInstantBlocks(calls);
  await onSlowBlocks(anvil, calls);
} finally {
  for (const cleanUp of cleanUps.reverse()) await cleanUp();
}
