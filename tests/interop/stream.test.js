import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { test } from "node:test";

import { createServer } from "ilp-protocol-stream";
import { finalizeEvent, generateSecretKey, getPublicKey } from "nostr-tools/pure";
import { Relay, useWebSocketImplementation } from "nostr-tools/relay";
import WebSocket from "ws";

import { Agent, eventually } from "./agent.js";
import { pay, plugIn } from "./wallet.js";

useWebSocketImplementation(WebSocket);

/** A STREAM receiver behind an SPSP endpoint. */
async function receiver(t, plugin, receiveMax = Infinity) {
  const [server, wallet] = [await createServer({ plugin }), { received: 0, largest: 0, url: "" }];
  server.on("connection", (connection) =>
    connection.on("stream", (stream) => {
      stream.setReceiveMax(receiveMax);
      stream.on("money", (amount) => {
        wallet.received += Number(amount);
        wallet.largest = Math.max(wallet.largest, Number(amount));
      });
    }),
  );
  const web = createHttpServer((_, response) => {
    const { destinationAccount, sharedSecret } = server.generateAddressAndSecret();
    const details = { destination_account: destinationAccount, shared_secret: sharedSecret.toString("base64") };
    response.setHeader("content-type", "application/spsp4+json").end(JSON.stringify(details));
  });
  await once(web.listen(0, "127.0.0.1"), "listening");
  t.after(() => web.close());
  wallet.url = `http://127.0.0.1:${web.address().port}/wallet`;
  return wallet;
}

test("a wallet pays an agent 1,000 units through a packet limit of 10", async (t) => {
  const bob = await Agent.start(t, "bob", { "limits.max_packet_amount": 10 });
  assert.equal(await pay(await plugIn(t, bob, "wallet"), `${bob.webUrl}/.well-known/pay`, 1000), 1000);
  assert.equal(await bob.owed("wallet"), 1000);
});

test("an agent pays a wallet 1,000 units through a hop with a packet limit of 10", async (t) => {
  const [alice, bob] = [await Agent.start(t, "alice"), await Agent.start(t, "bob", { "limits.max_packet_amount": 10 })];
  await alice.run("follow", bob.id.url);
  await bob.run("follow", alice.id.url);
  const wallet = await receiver(t, await plugIn(t, bob, "wallet"));
  const [paid] = await alice.run("pay", wallet.url, "1000");
  assert.deepEqual([paid.delivered, paid.paid, paid.packets], ["1000", "1112", 112]);
  assert.deepEqual([wallet.received, wallet.largest], [1000, 9]);
  assert.deepEqual([await bob.owed("alice"), await bob.owed("wallet")], [1112, -1000]);
});

test("a wallet in another asset is paid in its own units, and no more than it takes", async (t) => {
  const bob = await Agent.start(t, "bob");
  const plugin = await plugIn(t, bob, "euros", "--asset", "EUR", "--scale", "4", "--rate", "1.08");
  const wallet = await receiver(t, plugin, 30);
  await assert.rejects(bob.run("pay", wallet.url, "25"), /counts in EUR at scale 4/);
  assert.equal((await bob.run("pay", wallet.url, "25", "--their-units"))[0].paid, "2700");
  await assert.rejects(bob.run("pay", wallet.url, "40", "--their-units"), /takes only 30 more/);
  assert.deepEqual([wallet.received, await bob.owed("euros")], [25, -25]);
});

test("a Nostr client spends credit that a wallet topped up where the refusal said", async (t) => {
  const [bob, secret] = [await Agent.start(t, "bob", { "limits.max_packet_amount": 10 }), generateSecretKey()];
  const relay = await Relay.connect(bob.id.url);
  t.after(() => relay.close());
  await eventually(() => relay.challenge);
  await relay.auth(async (login) => finalizeEvent(login, secret));
  const publish = (content) =>
    relay.publish(finalizeEvent({ kind: 1, content, tags: [], created_at: 1 }, secret)).catch(String);
  const [url] = (await publish("too early")).match(/http:\S+/);
  assert.equal(url, `${bob.webUrl}/pay/${getPublicKey(secret)}`);
  assert.equal((await fetch(`${bob.webUrl}/pay/nobody`)).status, 404);

  await pay(await plugIn(t, bob, "wallet"), url, 25);
  assert.deepEqual([await publish("one"), await publish("two")], ["", ""]);
  assert.match(await publish("three"), /restricted: payment required: this costs 10 units/);
});
