import assert from "node:assert/strict";
import { test } from "node:test";

import NDK, { NDKEvent, NDKPrivateKeySigner, NDKRelayAuthPolicies } from "@nostr-dev-kit/ndk";
import { NDKSync } from "@nostr-dev-kit/sync";
import { nip77 } from "nostr-tools";
import { fetchRelayInformation } from "nostr-tools/nip11";
import { minePow } from "nostr-tools/nip13";
import { getToken } from "nostr-tools/nip98";
import { finalizeEvent, generateSecretKey, getPublicKey } from "nostr-tools/pure";
import { Relay, useWebSocketImplementation } from "nostr-tools/relay";
import WebSocket from "ws";

import { Agent, eventually } from "./agent.js";
import { pay, plugIn } from "./wallet.js";

useWebSocketImplementation(WebSocket);
globalThis.WebSocket = WebSocket;

const now = () => Math.floor(Date.now() / 1000);
const sign = (secret, kind, content, tags = []) => finalizeEvent({ kind, content, tags, created_at: now() }, secret);

async function relayFor(t, mode, secret) {
  const agent = await Agent.start(t, "relay", { "relay.read": mode, "relay.write": mode });
  if (mode === "paid") await pay(await plugIn(t, agent, "wallet"), `${agent.webUrl}/pay/${getPublicKey(secret)}`, 1000);
  return agent;
}

/** Each library behind the same few calls. */
const LIBRARIES = {
  async "nostr-tools"(t, url, secret) {
    const relay = await Relay.connect(url);
    t.after(() => relay.close());
    await eventually(() => relay.challenge);
    await relay.auth(async (login) => finalizeEvent(login, secret));
    return {
      publish: (event) => relay.publish(event),
      count: (filter) => relay.count([filter], {}),
      query: (filter) =>
        new Promise((resolve, reject) => {
          const events = [];
          const oneose = () => (resolve(events), subscription.close());
          const subscription = relay.subscribe([filter], { onevent: (e) => events.push(e), oneose, onclose: reject, eoseTimeout: 60_000 });
        }),
      missing: (filter, held) =>
        new Promise((resolve, reject) => {
          const [storage, ids] = [new nip77.NegentropyStorageVector(), []];
          held.forEach((event) => storage.insert(event.created_at, event.id));
          storage.seal();
          const onclose = (error) => (error ? reject(error) : resolve(ids));
          new nip77.NegentropySync(relay, storage, filter, { onneed: (id) => ids.push(id), onclose }).start();
        }),
    };
  },

  async NDK(t, url, secret) {
    const ndk = new NDK({ explicitRelayUrls: [url], signer: new NDKPrivateKeySigner(secret), enableOutboxModel: false, autoConnectUserRelays: false });
    ndk.relayAuthDefaultPolicy = NDKRelayAuthPolicies.signIn({ ndk });
    const authed = new Promise((resolve) => ndk.pool.once("relay:authed", resolve));
    await ndk.connect();
    const relay = await authed;
    t.after(() => relay.disconnect());
    return {
      publish: (event) => new NDKEvent(ndk, event).publish(undefined, 60_000),
      count: async (filter) => (await ndk.count(filter)).count,
      query: async (filter) => [...(await ndk.fetchEvents(filter, { groupable: false }))],
      missing: async (filter, held) => {
        ndk.cacheAdapter = { locking: true, query: () => held.map((event) => new NDKEvent(ndk, event)), setEvent: async () => {} };
        return [...(await NDKSync.sync(ndk, filter, { relayUrls: [url], autoFetch: false })).need];
      },
    };
  },
};

for (const [name, connect] of Object.entries(LIBRARIES)) {
  for (const mode of ["open", "paid"]) {
    test(`${name} logs in, publishes, queries, counts, searches, deletes and syncs when ${mode}`, async (t) => {
      const secret = generateSecretKey();
      const agent = await relayFor(t, mode, secret);
      const client = await connect(t, agent.id.url, secret);
      const contents = async (filter) => (await client.query(filter)).map((event) => event.content).sort();
      const notes = ["red fox", "blue fox", "red hen"].map((text) => sign(secret, 1, text));
      // The last two need the login.
      for (const event of [...notes, sign(secret, 4, "whisper"), sign(secret, 7, "+", [["-"]])]) await client.publish(event);

      assert.deepEqual(await contents({ kinds: [1, 4] }), ["blue fox", "red fox", "red hen", "whisper"]);
      assert.equal(await client.count({ kinds: [1] }), 3);
      assert.deepEqual(await contents({ search: "RED" }), ["red fox", "red hen"]);
      await client.publish(sign(secret, 5, "", [["e", notes[0].id]]));
      assert.deepEqual(await contents({ kinds: [1] }), ["blue fox", "red hen"]);
      assert.deepEqual(await client.missing({ kinds: [1] }, [notes[1]]), [notes[2].id]);

      // Six stored, three REQs with eight events, a count and a sync.
      const cost = mode === "paid" ? 60 + 15 + 16 + 5 + 5 : 0;
      assert.equal((await agent.books()).prepaid[getPublicKey(secret)] ?? "1000", String(1000 - cost));
    });
  }
}

test("the NIP-11 document gives limits and prices to any web page, and mined events pass", async (t) => {
  const agent = await Agent.start(t, "relay", { "relay.write": "open", "relay.min_pow": 6 });
  const { limitation, prices, self } = await fetchRelayInformation(agent.id.url);
  assert.deepEqual([limitation.min_pow_difficulty, limitation.payment_required, prices.query, self], [6, true, "5", agent.id.pubkey]);
  for (const method of ["GET", "OPTIONS"]) {
    assert.equal((await fetch(agent.webUrl, { method })).headers.get("access-control-allow-origin"), "*");
  }
  const secret = generateSecretKey();
  const client = await LIBRARIES["nostr-tools"](t, agent.id.url, secret);
  const mined = minePow({ kind: 1, content: "", tags: [], created_at: now(), pubkey: getPublicKey(secret) }, 6);
  assert.equal(await client.publish(finalizeEvent(mined, secret)), "");
});

test("an admin allows and bans keys and events, with a login that works once", async (t) => {
  const [admin, user] = [generateSecretKey(), generateSecretKey()];
  const agent = await Agent.start(t, "relay", { "relay.admins": `["${getPublicKey(admin)}"]` });
  const token = (secret, call, url = agent.webUrl) => getToken(url, "post", (event) => finalizeEvent(event, secret), true, call);
  const post = (call, authorization) =>
    fetch(agent.webUrl, { method: "POST", body: JSON.stringify(call), headers: { authorization, "content-type": "application/nostr+json+rpc" } });
  const manage = async (method, ...params) => (await post({ method, params }, await token(admin, { method, params }))).json();

  const call = { method: "supportedmethods", params: [] };
  const used = await token(admin, call);
  assert.equal((await (await post(call, used)).json()).result.length, 9);
  for (const login of [used, "", await token(user, call), await token(admin, {}), await token(admin, call, "https://other.test")]) {
    assert.equal((await post(call, login)).status, 401);
  }

  const [client, key, note] = [await LIBRARIES["nostr-tools"](t, agent.id.url, user), getPublicKey(user), sign(user, 1, "hi")];
  await assert.rejects(client.publish(note), /payment required/);
  assert.deepEqual(await manage("allowpubkey", key, "a friend"), { result: true });
  assert.deepEqual((await manage("listallowedpubkeys")).result, [{ pubkey: key, reason: "a friend" }]);
  await client.publish(note);
  await manage("banevent", note.id);
  assert.deepEqual([await client.count({}), (await manage("listbannedevents")).result[0].id], [0, note.id]);
  await manage("allowevent", note.id);
  assert.equal(await client.count({}), 1);
  await manage("banpubkey", key, "spam");
  assert.deepEqual([await agent.run("query"), (await manage("listbannedpubkeys")).result.length], [[], 1]);
  await manage("unbanpubkey", key);
  await manage("unallowpubkey", key);
  assert.equal((await agent.run("query")).length, 1);
  await assert.rejects(client.count({}), /payment required/);
  assert.match((await manage("banpubkey", agent.id.pubkey)).error, /own key/);
});
