// Each agent has a network namespace of its own. The seller's is behind a router that masquerades:
//
//   buyer 10.77.1.2 ─ 10.77.1.1 hub 10.77.2.1 ─ 10.77.2.2 router 10.77.3.1 ─ 10.77.3.2 seller

import assert from "node:assert/strict";
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { eventually } from "./agent.js";

const HOSTS = ["buyer", "hub", "router", "seller"];
const NAT = `
table ip nat {
  chain outward { type nat hook postrouting priority 100; oifname "west" masquerade; }
  chain inward { type filter hook forward priority 0; iifname "west" ct state new reject; }
}`;

const space = (host) => `stoa-${process.pid}-${host}`;
const ip = (...words) => execFileSync("ip", words);
const within = (host, ...words) => ["netns", "exec", space(host), ...words];

function layNetwork(t) {
  for (const host of HOSTS) {
    ip("netns", "add", space(host));
    t.after(() => ip("netns", "delete", space(host)));
    ip("-n", space(host), "link", "set", "lo", "up");
  }
  const links = [["buyer", "10.77.1.2", "hub", "10.77.1.1"], ["hub", "10.77.2.1", "router", "10.77.2.2"], ["router", "10.77.3.1", "seller", "10.77.3.2"]];
  for (const [western, westernAddress, eastern, easternAddress] of links) {
    ip("-n", space(western), "link", "add", "east", "type", "veth", "peer", "name", "west", "netns", space(eastern));
    for (const [host, device, address] of [[western, "east", westernAddress], [eastern, "west", easternAddress]]) {
      ip("-n", space(host), "address", "add", `${address}/24`, "dev", device);
      ip("-n", space(host), "link", "set", device, "up");
    }
  }
  ip("-n", space("buyer"), "route", "add", "default", "via", "10.77.1.1");
  // The hub even has a route to the seller, and the router turns it away.
  ip("-n", space("hub"), "route", "add", "10.77.3.0/24", "via", "10.77.2.2");
  ip("-n", space("seller"), "route", "add", "default", "via", "10.77.3.1");
  ip(...within("router", "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"));
  execFileSync("ip", within("router", "nft", "-f", "-"), { input: NAT });
}

async function startAgent(t, host, listen) {
  const home = await mkdtemp(join(tmpdir(), "stoa-"));
  const command = (...words) => within(host, process.env.STOA, "--json", "--home", home, ...words);
  const env = { ...process.env, STOA_LOG: "error", STOA_MARKET__MODEL: "none" };
  const run = async (...words) => {
    const { stdout } = await promisify(execFile)("ip", command(...words), { env });
    return stdout.split("\n").filter(Boolean).map((line) => JSON.parse(line));
  };
  let child;
  const start = async () => {
    child = spawn("ip", command("run"), { env, stdio: ["ignore", "pipe", "inherit"] });
    await once(child.stdout, "data");
  };
  const kill = () => Promise.all([once(child, "exit"), child.kill("SIGKILL")]);
  await run("init", host, "--listen", listen);
  await start();
  t.after(() => kill().then(() => rm(home, { recursive: true })));
  return { run, restart: () => kill().then(start) };
}

test("a seller that cannot be dialled is found and hired from two hops away, through restarts", async (t) => {
  layNetwork(t);
  const buyer = await startAgent(t, "buyer", "127.0.0.1:7700");
  const hub = await startAgent(t, "hub", "10.77.2.1:7700");
  const seller = await startAgent(t, "seller", "10.77.3.2:7700");
  await assert.rejects(hub.run("follow", "ws://10.77.3.2:7700"), /cannot read the agent/);

  for (const agent of [seller, buyer]) {
    const [{ invite }] = await hub.run("invite");
    assert.equal((await agent.run("join", invite))[0].follows_back, true);
  }
  await seller.run("offer", "text.shout", "Rewrites text in capital letters", "--price", "25", "--", "tr", "a-z", "A-Z");

  let hires = 0;
  for (const restarted of [null, seller, hub, buyer]) {
    await restarted?.restart();
    await eventually(async () => (await buyer.run("find", "capital letters")).some((it) => it.provider.endsWith("seller") && !it.down));
    const [hired] = await buyer.run("hire", "text.shout", "hello");
    assert.deepEqual([hired.result.content, hired.paid], ["HELLO", "26"]);
    hires += 1;
  }
  const balances = Object.fromEntries((await hub.run("balances")).map((it) => [it.peer, Number(it.balance)]));
  assert.deepEqual(balances, { buyer: 26 * hires, seller: -25 * hires });
});
