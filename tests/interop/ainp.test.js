import assert from "node:assert/strict";
import { test } from "node:test";

import { Agent } from "./agent.js";
import { Client, Identity } from "./ainp.js";

const embedding = (...numbers) => {
  const b64 = Buffer.from(new Float32Array(numbers).buffer).toString("base64");
  return { b64, dim: numbers.length, dtype: "f32", model: "https://models.example.com/tiny/v1" };
};

for (const [buyerCbor, sellerCbor] of [[false, false], [true, true], [true, false]]) {
  test(`the five steps, with CBOR for the buyer ${buyerCbor} and for the seller ${sellerCbor}`, async (t) => {
    const broker = await Agent.start(t, "broker", { "market.model": "none" });
    const [buyer, seller] = [new Client(broker.id.url, buyerCbor), new Client(broker.id.url, sellerCbor)];
    t.after(() => [buyer, seller].forEach((client) => client.socket.terminate()));
    for (const client of [buyer, seller]) await broker.run("credit", "grant", client.did, "100000", "--reason", "mint");

    const issuer = new Identity();
    const capability = { description: "Schedules meetings", embedding: embedding(1, 0.1, 0), tags: ["calendar"], version: "1.0.0" };
    await seller.send("ADVERTISE", { payload: { capabilities: [capability], credentials: [issuer.vouchFor(seller.did)] } });
    await seller.next("RESULT");

    await buyer.send("DISCOVER", { to_query: { description: "unrelated words", embedding: embedding(1, 0, 0), max_cost: 10 } });
    const { matches } = (await buyer.next("DISCOVER_RESULT")).payload;
    assert.deepEqual(matches.map((match) => [match.did, match.credentials]), [[seller.did, [issuer.did]]]);

    const turns = [[buyer, seller, "OFFER", 5], [seller, buyer, "COUNTER", 7.25], [buyer, seller, "ACCEPT", 7.25]];
    for (const [at, [from, to, phase, price]] of turns.entries()) {
      const proposal = { price, latency_ms: 900, confidence: 0.9, privacy: "public", terms: {} };
      const constraints = { max_rounds: 10, timeout_per_round_ms: 60000, convergence_threshold: 0.9 };
      await from.send("NEGOTIATE", { to_did: to.did, payload: { negotiation_id: "n", round: at + 1, phase, proposal, constraints } });
      assert.equal((await to.next("NEGOTIATE")).payload.phase, phase);
    }

    const constraints = { timezone: "Europe/Athens", max_latency_ms: 5000, min_notice_hours: 1 };
    const payload = {
      "@context": "https://ainp.dev/contexts/meeting/v1",
      "@type": "RequestMeeting",
      version: "1.0.0",
      embedding: embedding(1, 0, 0),
      semantics: { participants: [seller.did], duration_minutes: 30, preferred_times: ["2030-01-01T10:00:00Z"], constraints },
      budget: { max_credits: 10, max_rounds: 5, timeout_ms: 30000 },
    };
    const schema = "https://ainp.dev/schemas/intents/request-meeting/v1";
    const id = await buyer.send("INTENT", { to_did: seller.did, schema, payload });
    assert.deepEqual((await seller.next("INTENT")).payload, payload);
    await seller.send("RESULT", { to_did: buyer.did, payload: { intent_id: id, status: "success", result: { scheduled: true } } });
    assert.deepEqual((await buyer.next("RESULT")).payload.result, { scheduled: true });

    const credit = async (client) => Number((await broker.run("credit", "show", client.did))[0].credit);
    assert.deepEqual([await credit(buyer), await credit(seller)], [100000 - 5 - 2 - 10 - 7250, 100000 - 1 + 7250]);
    await broker.run("credit", "revoke", seller.did, "--reason", "burn");
    await broker.run("ledger", "audit");
  });
}
