import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";

import express from "express";
import OpenAI from "openai";

import { Agent, eventually, python } from "./agent.js";
import { serve } from "./x402.js";

const USAGE = { prompt_tokens: 20, completion_tokens: 10, total_tokens: 30, prompt_tokens_details: { cached_tokens: 4 } };
const TOOLS = [{ type: "function", function: { name: "weather", parameters: { type: "object", properties: { city: { type: "string" } } } } }];
const CALL = { id: "call_1", type: "function", function: { name: "weather", arguments: '{"city":"Oslo"}' } };

/** A model's service, which calls a tool if it is given one, and otherwise says hello. It stops mid-stream until `gate` ends. */
function model(asked, gate) {
  return express().post("/v1/chat/completions", express.json(), async ({ body }, response) => {
    asked.push(body);
    const callsTool = body.tools && body.messages.at(-1).role === "user";
    const finish_reason = callsTool ? "tool_calls" : "stop";
    if (!body.stream) {
      const message = callsTool ? { role: "assistant", content: null, tool_calls: [CALL] } : { role: "assistant", content: "hello there" };
      return void response.json({ id: "upstream", choices: [{ index: 0, message, finish_reason }], usage: USAGE });
    }
    const send = (event) => response.write(`data: ${JSON.stringify(event)}\n\n`);
    const ofCall = (part) => ({ tool_calls: [{ index: 0, ...part }] });
    const deltas = callsTool
      ? [ofCall({ ...CALL, function: { name: "weather", arguments: '{"city"' } }), ofCall({ function: { arguments: ':"Oslo"}' } })]
      : [{ content: "hello" }, { content: " there" }];
    response.type("text/event-stream");
    send({ choices: [{ index: 0, delta: { role: "assistant", ...deltas[0] }, finish_reason: null }] });
    await gate.promise;
    send({ choices: [{ index: 0, delta: deltas[1], finish_reason }] });
    send({ choices: [], usage: USAGE });
    response.end("data: [DONE]\n\n");
  });
}

test("the openai packages hire a model and a function, with only their base URL changed", async (t) => {
  const [alice, bob] = await Promise.all(["alice", "bob"].map((name) => Agent.start(t, name, { "market.model": "none" })));
  await alice.run("follow", bob.id.url);
  await bob.run("follow", alice.id.url);
  const asked = [];
  const gate = {};
  gate.promise = new Promise((resolve) => (gate.open = resolve));
  const service = await serve(t, model(asked, gate));
  await bob.run("offer", "text.chat", "Talks", "--chat", `${service}/v1`, "--model", "tiny", "--system", "Be brief", "--pricing", "per_token", "--price", "1", "--cap", "2000");
  await bob.run("offer", "text.shout", "Shouts", "--price", "25", "--", "tr", "a-z", "A-Z");
  const [{ token }] = await alice.run("token", "new", "app", "--budget", "9000");
  const baseURL = `${JSON.parse(await readFile(join(alice.home, "admin.json"), "utf8")).url}/v1`;
  const client = new OpenAI({ baseURL, apiKey: token });
  await eventually(async () => (await client.models.list()).data.length === 2);
  assert.equal((await client.models.retrieve("text.chat")).owned_by, "bob");

  const messages = [{ role: "system", content: "You are a pilot" }, { role: "user", content: [{ type: "text", text: "Weather?" }] }];
  const chat = { model: "text.chat", messages, max_completion_tokens: 50 };
  const { data, response } = await client.chat.completions.create({ ...chat, tools: TOOLS, temperature: 0.5, service_tier: "priority" }).withResponse();
  assert.deepEqual([data.choices[0].message.tool_calls, data.choices[0].finish_reason, data.usage], [[CALL], "tool_calls", USAGE]);
  assert.equal(response.headers.get("stoa-paid"), "30");
  const operators = { role: "system", content: "Be brief" };
  assert.deepEqual(asked.pop(), { model: "tiny", messages: [operators, ...messages], tools: TOOLS, temperature: 0.5, max_tokens: 50 });

  const afterTool = [...messages, data.choices[0].message, { role: "tool", tool_call_id: CALL.id, content: "clear" }];
  const chunks = [];
  for await (const chunk of await client.chat.completions.create({ ...chat, messages: afterTool, stream: true, stream_options: { include_usage: true } })) {
    chunks.push(chunk);
    gate.open();
  }
  assert.deepEqual(asked.pop().messages, [operators, ...afterTool]);
  assert.deepEqual(chunks.map((chunk) => chunk.choices[0]?.delta.content), ["hello", " there", undefined]);
  assert.deepEqual([chunks.at(-1).usage, chunks.at(-1).stoa.paid], [USAGE, "30"]);
  const gathered = await client.chat.completions.stream({ ...chat, tools: TOOLS }).finalChatCompletion();
  assert.equal(gathered.choices[0].message.tool_calls[0].function.arguments, CALL.function.arguments);

  const shout = { model: "text.shout", messages };
  assert.equal((await client.chat.completions.create(shout)).choices[0].message.content, "WEATHER?");
  assert.equal(await client.chat.completions.stream(shout).finalContent(), "WEATHER?");
  await assert.rejects(client.chat.completions.create({ ...shout, tools: TOOLS }), OpenAI.BadRequestError);
  await assert.rejects(client.chat.completions.create({ ...shout, model: "text.none" }), OpenAI.NotFoundError);
  await assert.rejects(client.chat.completions.create(shout, { headers: { "Stoa-Max": "24" } }), { status: 402, message: /admin.chat_max/ });
  await assert.rejects(new OpenAI({ baseURL, apiKey: "wrong" }).models.list(), OpenAI.AuthenticationError);
  const picture = [{ role: "user", content: [{ type: "image_url", image_url: { url: `${service}/a.png` } }] }];
  await assert.rejects(client.chat.completions.create({ ...chat, messages: picture }), /data: URLs/);

  assert.deepEqual(JSON.parse(await python("clients.py", "openai", baseURL, token)), [["text.chat", "text.shout"], "hello there", 30, "30", "hello there"]);
  assert.equal((await bob.books()).earned.work, String(5 * 30 + 2 * 25));
});
