import assert from "node:assert/strict";
import { test } from "node:test";

import { Agent, OverLimitError, StoppedError, UnknownAgentError } from "../src/index.js";
import { gate, pair, startScript } from "./support.js";

const { bob, alice } = await pair();

test("events are published and queried, for a price", async () => {
  const draft = { kind: 1, content: "héllo\n🌍", tags: [["t", "greeting"]] };
  const receipt = await alice.publish(draft, { to: "bob" });
  assert.equal(receipt.paid.units, 10n);
  const query = alice.query({ "#t": ["greeting"] }, { from: "bob" });
  const [event, ...others] = await query.toArray();
  assert(event);
  assert.deepEqual([event.id, event.content, others], [receipt.id, draft.content, []]);
  assert.equal(query.paid.units, 7n);
  assert.equal((await bob.publish(event)).duplicate, true);

  await assert.rejects(alice.publish("dear", { to: "bob", max: 1 }), OverLimitError);
  await assert.rejects(alice.query({}, { from: "nobody" }).toArray(), UnknownAgentError);
});

test("an event that spans many chunks comes whole", async () => {
  const content = "é🌍".repeat(100_000);
  const { id } = await bob.publish({ kind: 40, content });
  assert.equal((await bob.query({ ids: [id] }).toArray())[0]?.content, content);
});

test("a subscription gives stored events and then new ones", async () => {
  await bob.publish({ kind: 42, content: "old" });
  const onEndOfStored = () => void bob.publish({ kind: 42, content: "new" });
  const seen = [];
  for await (const event of alice.subscribe({ kinds: [42] }, { from: "bob", onEndOfStored })) {
    if (seen.push(event.content) === 2) break;
  }
  assert.deepEqual(seen, ["old", "new"]);
});

test("a signal ends a quiet subscription with its reason", async () => {
  const stopping = new AbortController();
  const reason = new Error("enough");
  const options = { signal: stopping.signal, onEndOfStored: () => stopping.abort(reason) };
  await assert.rejects(bob.subscribe({ kinds: [43] }, options).toArray(), reason);
});

test("closing an agent ends its subscriptions", async () => {
  const carol = await Agent.temporary("carol");
  const { open, opened } = gate();
  const reading = carol.subscribe({ kinds: [43] }, { onEndOfStored: open }).toArray();
  await Promise.all([assert.rejects(reading, StoppedError), opened.then(() => carol.close())]);
});

test("leaving the loop closes the connection, so that a program can end", async () => {
  await bob.publish({ kind: 44, content: "first" });
  const access = { url: bob.adminUrl, token: await bob.createToken("reader") };
  const program = startScript(`
    const bob = await Agent.connect(${JSON.stringify(access)});
    for await (const event of bob.subscribe({ kinds: [44] })) {
      console.log(event.content);
      break;
    }`);
  assert.equal(await program.nextLine(), "first");
  assert.equal(await program.exited, 0);
});
