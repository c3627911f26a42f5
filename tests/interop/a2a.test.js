import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { AgentCard, Artifact, Message, SendMessageRequest, Task, TaskState } from "@a2a-js/sdk";
import { ClientFactory, JsonRpcTransportFactory } from "@a2a-js/sdk/client";
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from "@a2a-js/sdk/server";
import { UserBuilder, agentCardHandler, jsonRpcHandler } from "@a2a-js/sdk/server/express";
import express from "express";

import { Agent, python } from "./agent.js";
import { Anvil } from "./anvil.js";
import { buyer, serve } from "./x402.js";

const ask = (skill, part, configuration = {}) =>
  SendMessageRequest.fromJSON({ message: { messageId: randomUUID(), role: "ROLE_USER", parts: [part], metadata: { skill } }, configuration });
const contentOf = (task) => task.artifacts[0].parts[0].content.value;

test("both makers' clients send, stream, get and cancel, and pay a 402", async (t) => {
  const anvil = await Anvil.start(t);
  const shop = await Agent.start(t, "shop", anvil.settings);
  const [{ address }] = await shop.run("channel", "wallet");
  await anvil.fund(address, 0n);
  const sell = (name, price, script, ...flags) => shop.run("offer", name, "For a test", "--price", price, ...flags, "--", "sh", "-c", script);
  await sell("text.shout", "25", "tr a-z A-Z");
  await sell("text.copy", "0", "cat", "--stream");
  await sell("text.slow", "0", "sleep 50");
  await sell("text.long", "7", "sleep 50");
  await sell("text.broken", "25", "false");
  const go = join(tmpdir(), `stoa-${randomUUID()}`);
  t.after(() => rm(go, { force: true }));
  await sell("text.count", "5", `echo one; until [ -e '${go}' ]; do sleep 0.05; done; printf two`, "--stream");
  const schema = '{"type": "object", "properties": {"n": {"type": "integer"}}}';
  await sell("data.echo", "0", "cat", "--input-schema", schema, "--output-schema", schema);
  const { key, account } = await anvil.newWallet(1000n);
  const factory = new ClientFactory({ transports: [new JsonRpcTransportFactory({ fetchImpl: buyer(account) })] });
  const client = await factory.createFromUrl(shop.webUrl);

  const done = await client.sendMessage(ask("text.shout", { text: "hi" }));
  assert.deepEqual([done.status.state, contentOf(done)], [TaskState.TASK_STATE_COMPLETED, "HI"]);
  assert.equal(contentOf(await client.getTask({ id: done.id })), "HI");
  assert.deepEqual(contentOf(await client.sendMessage(ask("data.echo", { data: { n: 3 } }))), { n: 3 });
  assert.deepEqual([...contentOf(await client.sendMessage(ask("text.copy", { raw: "AP8B" })))], [0, 255, 1]);
  assert.equal((await client.sendMessage(ask("text.broken", { text: "hi" }))).status.state, TaskState.TASK_STATE_FAILED);
  await assert.rejects((await new ClientFactory().createFromUrl(shop.webUrl)).sendMessage(ask("text.shout", { text: "hi" })), /402/);
  const ofOne = await factory.createFromUrl(`${shop.webUrl}/offers/text.shout/`);
  assert.equal(contentOf(await ofOne.sendMessage(ask(undefined, { text: "one" }))), "ONE");

  const seen = [];
  for await (const { payload } of client.sendMessageStream(ask("text.count", { text: "" }))) {
    seen.push(payload.value.artifact?.parts[0].content.value ?? payload.value.status.state);
    if (payload.$case === "artifactUpdate") await writeFile(go, "");
  }
  assert.deepEqual(seen.filter(Boolean), [TaskState.TASK_STATE_WORKING, "one\n", "two", TaskState.TASK_STATE_COMPLETED]);

  const long = await client.sendMessage(ask("text.long", { text: "" }, { returnImmediately: true }));
  assert.equal(long.status.state, TaskState.TASK_STATE_WORKING);
  assert.equal((await client.cancelTask({ id: long.id })).status.state, TaskState.TASK_STATE_CANCELED);

  const states = ["COMPLETED", "WORKING", "CANCELED", "COMPLETED"].map((state) => `TASK_STATE_${state}`);
  assert.deepEqual(JSON.parse(await python("clients.py", "a2a", shop.webUrl, key)), ["PAID", "streamed", ...states]);
  const books = await shop.books();
  assert.deepEqual([books.earned.work, Object.values(books.prepaid), await anvil.tokensOf(address)], ["80", ["7"], 87]);
});

test("an agent discovers and hires a server built on the makers' SDK", async (t) => {
  const app = express();
  const url = await serve(t, app);
  const skills = [["reverse", "Writes a text backwards"], ["ponder", "Thinks before it answers"], ["refuse", "Declines politely"]];
  const card = AgentCard.fromJSON({
    name: "Mirror",
    version: "1",
    supportedInterfaces: [{ url: `${url}/rpc`, protocolBinding: "JSONRPC", protocolVersion: "1.0" }],
    capabilities: {},
    skills: skills.map(([id, description]) => ({ id, name: id, description })),
  });
  const executor = {
    async execute({ userMessage, taskId, contextId }, bus) {
      const text = userMessage.parts[0].content.value;
      const say = (words) => ({ messageId: randomUUID(), role: "ROLE_AGENT", parts: [{ text: words }] });
      if (userMessage.metadata.skill === "reverse") {
        bus.publish(AgentEvent.message(Message.fromJSON(say([...text].reverse().join("")))));
      } else if (userMessage.metadata.skill === "refuse") {
        bus.publish(AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_REJECTED", message: say("not today") } })));
      } else {
        bus.publish(AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_WORKING" } })));
        await sleep(100);
        bus.publish(AgentEvent.artifactUpdate({ taskId, contextId, artifact: Artifact.fromJSON({ artifactId: "a", parts: [{ data: { about: text } }] }) }));
        bus.publish(AgentEvent.statusUpdate({ taskId, contextId, status: { state: TaskState.TASK_STATE_COMPLETED } }));
      }
      bus.finished();
    },
    async cancelTask() {},
  };
  const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), executor);
  app.use("/.well-known/agent-card.json", agentCardHandler({ agentCardProvider: requestHandler }));
  app.use("/rpc", jsonRpcHandler({ requestHandler, userBuilder: UserBuilder.noAuthentication }));

  const alice = await Agent.start(t, "alice", { "market.model": "none" });
  assert.equal((await alice.run("hire", "reverse", "abc", "--from", url))[0].result.content, "cba");
  assert.equal((await alice.run("discover", url))[0].a2a_skills, 3);
  const [found] = await alice.run("find", "thinks", "answers");
  assert.deepEqual([found.via, found.provider], ["a2a", `${url}/rpc`]);
  assert.equal((await alice.run("hire", found.name, "life"))[0].result.content, '{"about":"life"}');
  await assert.rejects(alice.run("hire", "refuse", "x", "--from", url), /TASK_STATE_REJECTED: not today/);
  await assert.rejects(alice.run("hire", url, "x"), /has the skills ponder, refuse, reverse/);
});
