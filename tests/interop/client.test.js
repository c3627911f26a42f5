import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";

import * as ilp from "ilp-packet";
import { getConversationKey } from "nostr-tools/nip44";
import { getPublicKey } from "nostr-tools/pure";

import { Agent, eventually } from "./agent.js";
import { Client, secretsOf, sha256 } from "./client.js";

async function connected(t) {
  const bob = await Agent.start(t, "bob");
  await bob.run("peer", "add", "js", "--token", "open-sesame");
  const client = await Client.connect(bob.id.url, "open-sesame");
  t.after(() => client.plugin.disconnect());
  return { bob, client };
}

test("the known fulfillments come out the same", async () => {
  const { packets } = JSON.parse(await readFile("fulfillments.json", "utf8"));
  const key = getConversationKey(new Uint8Array(32).fill(1), getPublicKey(new Uint8Array(32).fill(2)));
  assert.equal(packets.length, 3);
  for (const known of packets) {
    const data = Buffer.from(known.data);
    const { fulfillment, condition } = secretsOf(key, known.destination, data);
    const prepare = ilp.serializeIlpPrepare({
      amount: String(known.amount),
      executionCondition: condition,
      expiresAt: new Date(known.expires_at),
      destination: known.destination,
      data,
    });
    assert.equal(fulfillment.toString("hex"), known.fulfillment);
    assert.equal(sha256(prepare).toString("hex"), known.prepare_sha256);
  }
});

test("it is quoted, stores, and is not charged twice", async (t) => {
  const { bob, client } = await connected(t);
  const note = client.sign(1, "😀 / \u2028 \n \u0000 \u001b   [2]: x", [["d", ""], ["t", "1.0"]]);
  const quote = await client.send("storage", 0, note);
  assert.equal(`${quote.code} ${quote.message}`, "F03 Insufficient payment. Required: 10");
  assert.deepEqual(quote.data, { required: "10", received: "0" });
  assert.equal((await client.send("storage", 9, note)).code, "F03");
  assert.ok((await client.send("storage", 10, note)).fulfilled);
  assert.ok((await client.send("storage", 10, note)).provenDuplicate);

  const { events, paid } = await client.query({ "#d": [""] });
  assert.deepEqual([JSON.stringify(events[0].content), events.length, paid], [JSON.stringify(note.content), 1, 7]);
  assert.equal(await bob.owed("js"), 17);
});

test("it follows the pages of a long answer", async (t) => {
  const { client } = await connected(t);
  const notes = Array.from({ length: 40 }, (_, n) => client.sign(1, `${n} `.repeat(1000)));
  await Promise.all(notes.map((note) => client.send("storage", 10, note)));
  const { events, paid } = await client.query({ kinds: [1] });
  assert.deepEqual(events.map(({ id }) => id).sort(), notes.map(({ id }) => id).sort());
  assert.ok(paid > 5 + 80 && (paid - 80) % 5 === 0);
});

test("it subscribes, runs out, tops up from its cursor, and closes", async (t) => {
  const { bob, client } = await connected(t);
  const pushes = [];
  client.onPush = (push) => pushes.push(push);
  const told = () => pushes.map(({ state, events }) => [state, ...events.map((e) => e.content)].join(" "));
  const req = ["REQ", "feed", { kinds: [1] }];
  await bob.run("publish", "old");
  assert.match((await client.ask(9, req)).message, /needs `min`/);
  assert.ok((await client.ask(9, req, { min: "9" })).fulfilled);
  await eventually(() => pushes.length === 2);
  await bob.run("publish", "new");
  await eventually(() => pushes.length === 3);
  await bob.run("publish", "newer");
  await eventually(() => pushes.length === 4);
  assert.deepEqual(told(), ["stored old", "eose", "live new", "unpaid"]);

  assert.ok((await client.ask(10, req, { min: "10", cursor: pushes[3].cursor })).fulfilled);
  await eventually(() => told().some((line) => line.endsWith(" newer")));
  assert.equal(pushes.flatMap(({ events }) => events).length, 3);
  assert.ok((await client.ask(0, ["CLOSE", "feed"])).fulfilled);
  await eventually(async () => (await bob.run("status"))[0].subscriptions === 0);
  assert.ok((await client.ask(0, { kinds: [1], limit: 1 }, { credit: "7" })).fulfilled);
  assert.equal(await bob.owed("js"), 19);
});
