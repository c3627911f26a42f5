import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { test } from "node:test";

import { Agent, eventually, freePort } from "./agent.js";

const UNIT = { assetCode: "USD", assetScale: 6, balance: { maximum: "100000" } };
const dialling = (agent, token) => ({ plugin: "ilp-plugin-btp", options: { server: agent.btpUrl(token) } });
const listening = (port, secret) => ({
  plugin: "ilp-plugin-btp",
  options: { listener: { port, secret, wsOpts: { host: "127.0.0.1", port } } },
});

/** Starts npm's ilp-connector, and gives a way to read its admin API. */
async function connector(t, address, accounts) {
  const port = await freePort();
  const config = {
    env: "production",
    backend: "one-to-one",
    spread: 0,
    initialConnectTimeout: 100,
    adminApi: true,
    adminApiPort: port,
    accounts: Object.fromEntries(Object.entries(accounts).map(([id, account]) => [id, { ...UNIT, ...account }])),
    ...(address && { ilpAddress: address }),
  };
  const program = `require("ilp-connector").createApp(${JSON.stringify(config)}).listen()`;
  const child = spawn(process.execPath, ["-e", program], { stdio: process.env.DEBUG ? "inherit" : "ignore" });
  t.after(() => child.kill("SIGKILL"));
  const read = (path) => fetch(`http://127.0.0.1:${port}/${path}`).then((response) => response.json());
  return {
    routes: () => read("routing").then((status) => status.localRoutingTable, () => ({})),
    balance: async (id) => Number((await read("balance")).accounts[id].balance),
  };
}

const via = async (agent, prefix) => (await agent.run("routes")).find((route) => route.address === prefix)?.via;

async function withThreeNotes(agent) {
  for (const text of ["a", "b", "c"]) await agent.run("publish", text);
  return agent;
}

test("between two agents it learns their routes, carries a paid query, and its books agree", async (t) => {
  const [alice, carol, port] = [await Agent.start(t, "alice"), await Agent.start(t, "carol"), await freePort()];
  const peer = ["peer", "add", "hop", "--relation", "peer", "--address", "g.hop", "--accept", "g.agent"];
  await alice.run(...peer, "--token", "a");
  await carol.run(...peer, "--token", "c", "--url", `btp+ws://127.0.0.1:${port}`);
  const hop = await connector(t, "g.hop", {
    alice: { relation: "peer", ...dialling(alice, "a") },
    carol: { relation: "peer", ...listening(port, "c") },
  });
  await eventually(async () => (await via(alice, "g.agent.carol")) && via(carol, "g.agent.alice"));

  await withThreeNotes(carol);
  for (const name of [carol.id.pubkey, `${carol.id.pubkey}@g.agent.carol`]) {
    assert.equal((await alice.run("query", name, "-k", "1")).length, 3);
  }
  const books = [await alice.owed("hop"), await hop.balance("alice"), await hop.balance("carol"), await carol.owed("hop")];
  assert.deepEqual(books, [-22, 22, -22, 22]);
  assert.equal((await alice.run("ping", carol.id.npub))[0].fee, "0");
  assert.ok((await alice.run("ping", "g.hop"))[0].round_trip_us > 0);
});

test("as its children, one by BTP and one by HTTP, agents take their addresses and trade", async (t) => {
  const [alice, carol] = [await Agent.start(t, "alice"), await withThreeNotes(await Agent.start(t, "carol"))];
  const [btpPort, httpPort] = [await freePort(), await freePort()];
  const parent = ["peer", "add", "up", "--relation", "parent", "--token"];
  await alice.run(...parent, "a", "--url", `ws://127.0.0.1:${btpPort}`);
  await carol.run(...parent, "c", "--url", `http://127.0.0.1:${httpPort}`);
  const overHttp = { incoming: { port: httpPort, staticToken: "c" }, outgoing: { url: `${carol.webUrl}/ilp`, staticToken: "c" } };
  const up = await connector(t, "g.up", {
    a: { relation: "child", ...listening(btpPort, "a") },
    c: { relation: "child", plugin: "ilp-plugin-http", options: overHttp },
  });
  const given = async (agent) => (await agent.run("peer", "list"))[0].assigned_address;
  assert.deepEqual([await eventually(() => given(alice)), await eventually(() => given(carol))], ["g.up.a", "g.up.c"]);

  await eventually(async () => (await up.routes())["g.up.c"]);
  assert.equal((await alice.run("query", `${carol.id.pubkey}@g.up.c`, "-k", "1")).length, 3);
  assert.equal((await carol.run("pay", alice.webUrl, "100"))[0].delivered, "100");
  const books = [await alice.owed("up"), await up.balance("a"), await up.balance("c"), await carol.owed("up")];
  assert.deepEqual(books, [89, -89, 89, -89]);
});

test("as its parent, an agent gives it an address and carries its own child's query", async (t) => {
  const [top, leaf, port] = [await withThreeNotes(await Agent.start(t, "top")), await Agent.start(t, "leaf"), await freePort()];
  await top.run("peer", "add", "mid", "--token", "m");
  await leaf.run("peer", "add", "mid", "--token", "l", "--relation", "parent", "--url", `ws://127.0.0.1:${port}`);
  const mid = await connector(t, undefined, {
    top: { relation: "parent", ...dialling(top, "m") },
    leaf: { relation: "child", ...listening(port, "l") },
  });
  assert.equal(await eventually(async () => (await leaf.run("peer", "list"))[0].assigned_address), "g.agent.top.mid.leaf");
  await eventually(async () => (await mid.routes())["g.agent.top"]?.nextHop === "top");

  assert.equal((await leaf.run("query", top.id.pubkey, "-k", "1")).length, 3);
  assert.ok((await top.run("ping", "g.agent.top.mid.leaf"))[0].round_trip_us > 0);
  assert.deepEqual([await leaf.owed("mid"), await mid.balance("top"), await top.owed("mid")], [-11, -11, 11]);
});
