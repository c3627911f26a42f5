// Starting, attaching to and stopping agents.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { inspect } from "node:util";

import { Agent, ConfigError, InvalidError, RefusedError, StoppedError } from "../src/index.js";
import { closing, newFolder, newHome, runAgent, startScript, until } from "./support.js";

test("open makes and starts an agent, attaches to it, and stops only what it started", async () => {
  const home = join(await newFolder(), "carol");
  const owner = closing(await Agent.open(home));
  const { name, pubkey, url } = await owner.status();
  assert.equal(name, "carol");
  {
    await using guest = await Agent.open(home, { binary: join(home, "not-needed") });
    assert.equal((await guest.status()).pubkey, pubkey);
  }
  const guest = closing(await Agent.open(home));
  await owner.close();
  await assert.rejects(guest.status(), StoppedError);
  await assert.rejects(owner.status(), { name: "StoppedError", message: /closed/ });

  await using again = await Agent.open(home);
  assert.equal((await again.status()).url, url);
  assert.equal((await guest.status()).pubkey, pubkey);
});

test("two that open a new folder at once get the same agent", async () => {
  const home = join(await newFolder(), "carol");
  const open = async () => (await closing(await Agent.open(home)).status()).pubkey;
  const [first, second] = await Promise.all([open(), open()]);
  assert.equal(first, second);
});

test("an agent that was killed is started again", async () => {
  const home = await newHome("carol");
  await (await runAgent(home)).kill();
  assert(existsSync(join(home, "admin.json")));
  await using agent = await Agent.open(home);
  assert.equal((await agent.status()).name, "carol");
});

test("config keys take effect, and a misspelt one is refused", async () => {
  const config = { url: "ws://127.0.0.1:7799", asset: { code: "EUR", scale: 2 } };
  await using agent = await Agent.temporary("carol", { config });
  assert.deepEqual(agent.asset, { code: "EUR", scale: 2 });
  assert.match((await agent.status()).url, /:7799/);
  await assert.rejects(Agent.temporary("carol", { config: { "limits.spend_per_dya": 1 } }), {
    name: "ConfigError",
    message: /spend_per_dya/,
  });
  await assert.rejects(Agent.temporary("no spaces"), ConfigError);
});

test("a missing program is named, with the ways to give one", async () => {
  await assert.rejects(Agent.temporary("carol", { binary: join(await newFolder(), "stoa") }), {
    name: "ConfigError",
    message: /not found.*`binary`.*STOA.*PATH/,
  });
});

test("connect takes a URL and a token, which never shows", async () => {
  await using agent = await Agent.temporary("carol");
  const url = agent.adminUrl;
  const token = await agent.createToken("script");
  await using connected = await Agent.connect({ url, token });
  assert.equal((await connected.status()).name, "carol");
  assert(!inspect(connected, { depth: null, showHidden: true }).includes(token));
  await agent.revokeToken("script");
  await assert.rejects(connected.status(), RefusedError);
  await assert.rejects(Agent.connect({ url: "carol", token }), InvalidError);
  await assert.rejects(Agent.connect({ url, token: `${token}\n` }), InvalidError);
});

test("a killed program leaves no agent", async () => {
  const home = await newHome("carol");
  const program = startScript(`
    const agent = await Agent.open(${JSON.stringify(home)});
    await agent.offer("text.copy", { price: 1, description: "Copies" }, (text) => text);
    console.log("started");`);
  assert.equal(await program.nextLine(), "started");
  const guest = closing(await Agent.open(home));
  await program.kill();
  await until("the agent has stopped", () => !existsSync(join(home, "admin.json")));
  await assert.rejects(guest.status(), StoppedError);
});

test("a program that forgets to close still ends, and its temporary agent is deleted", async () => {
  const folder = await newFolder();
  const source = `console.log((await (await Agent.temporary("carol")).status()).name);`;
  const program = startScript(source, { ...process.env, TMPDIR: folder });
  assert.equal(await program.nextLine(), "carol");
  assert.equal(await program.exited, 0);
  assert.deepEqual(await readdir(folder), []);
});

test("an invite is used once or revoked, and an agent that dials in is followed by key", async () => {
  await using bob = await Agent.temporary("bob");
  await using alice = await Agent.temporary("alice");
  await using carol = await Agent.temporary("carol");
  const invite = await bob.invite({ credit: "$0.02" });
  assert.equal((await alice.join(invite)).name, "bob");
  assert.equal((await bob.status()).peers[0]?.creditLimit.units, 20_000n);
  await assert.rejects(carol.join(invite), RefusedError);
  const revoked = await bob.invite();
  await bob.revokeInvite(revoked);
  await assert.rejects(carol.join(revoked), RefusedError);

  const { pubkey } = await carol.status();
  await carol.follow((await bob.status()).url);
  await until("carol has dialled in", async () => (await bob.status()).dialledIn.includes(pubkey));
  assert.equal((await bob.follow(pubkey, { petname: "caro" })).name, "caro");
  await bob.unfollow("caro");
  assert.equal((await bob.status()).peers.length, 1);
});
