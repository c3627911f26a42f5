// Workers and agents that die or restart.

import assert from "node:assert/strict";
import { test } from "node:test";

import { Agent, OutcomeUnknownError, RefusedError, StoppedError } from "../src/index.js";
import { closing, failureOf, gate, newHome, runAgent, startScript, until } from "./support.js";

const terms = { price: 25, description: "Copies a text" };

test("a worker that is killed mid-job costs nothing, and is down until it returns", async () => {
  const home = await newHome("bob");
  await using bob = await Agent.open(home);
  await using alice = await Agent.temporary("alice");
  await alice.join(await bob.invite());
  const source = `
    const bob = await Agent.open(${JSON.stringify(home)});
    await bob.offer("text.copy", ${JSON.stringify(terms)}, (text) => {
      console.log("working");
      return text === "hang" ? new Promise(() => {}) : text;
    });
    console.log("ready");`;
  const isDown = async () => (await alice.find({ capability: "text.copy" })).results[0]?.down;

  const worker = startScript(source);
  assert.equal(await worker.nextLine(), "ready");
  const failing = failureOf(alice.hire("text.copy", "hang"));
  assert.equal(await worker.nextLine(), "working");
  await worker.kill();
  assert((await failing) instanceof RefusedError);
  assert.equal((await alice.balances()).spent.units, 0n);
  await until("the buyer sees it down", async () => (await isDown()) === true);
  assert.equal((await bob.offers())[0]?.down, true);

  assert.equal(await startScript(source).nextLine(), "ready");
  await until("the buyer sees it up", async () => (await isDown()) === false);
  assert.equal((await alice.hire("text.copy", "back")).output, "back");
});

test("a worker comes back after its agent is stopped, and after it is killed", async () => {
  const home = await newHome("bob");
  const owner = closing(await Agent.open(home));
  await using bob = await Agent.open(home);
  await using alice = await Agent.temporary("alice");
  await alice.join(await bob.invite());
  await bob.offer("text.copy", terms, String);
  const hireWhenBack = async (text: string) => {
    await until("the worker is back", async () => (await bob.offers())[0]?.down === false);
    await until("the link is back", async () => (await alice.status()).peers[0]?.linked === true);
    assert.equal((await alice.hire("text.copy", text, { seller: "bob" })).output, text);
  };

  await owner.close();
  const second = await runAgent(home);
  await hireWhenBack("after a stop");
  await second.kill();
  await runAgent(home);
  await hireWhenBack("after a kill");
});

test("a hire whose own agent is killed has an unknown outcome, and is picked up", async () => {
  const home = await newHome("alice");
  const first = await runAgent(home);
  await using alice = await Agent.open(home);
  await using bob = await Agent.temporary("bob");
  await alice.join(await bob.invite());
  const started = gate();
  const allowed = gate();
  const ids = new Set<string>();
  await bob.offer("text.copy", terms, async (text, { id }) => {
    ids.add(id);
    started.open();
    await allowed.opened;
    return text;
  });

  const failing = failureOf(alice.hire("text.copy", "once"));
  await started.opened;
  await first.kill();
  const error = await failing;
  assert(error instanceof OutcomeUnknownError && error.requestId);
  allowed.open();
  await assert.rejects(alice.hire("text.copy", "never left"), StoppedError);

  await runAgent(home);
  const job = await alice.hire("text.copy", "once", { requestId: error.requestId });
  assert.deepEqual([job.output, [...ids]], ["once", [job.id]]);
  assert.equal((await bob.balances()).peers[0]?.balance.units, 25n);
});

test("a handler that blocks until the agent has closed its idle connections is heard", async () => {
  await using bob = await Agent.temporary("bob");
  await using alice = await Agent.temporary("alice");
  await alice.join(await bob.invite());
  await bob.offer("text.copy", terms, (text) => {
    if (text === "block") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 11_000);
    return text;
  });
  await alice.hire("text.copy", "leave a connection idle");
  assert.equal((await alice.hire("text.copy", "block")).output, "block");
});
