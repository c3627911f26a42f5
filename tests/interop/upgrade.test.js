// The release (STOA_OLD) against today's build (STOA). scripts/check-upgrade runs it.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";

import { eventually } from "./agent.js";
import { lost } from "./compare.js";
import { Sandbox, execute } from "./homes.js";
import { EMBEDDING, GRANT, SHOUT, connect, playStory, show } from "./story.js";

const BUILDS = { old: process.env.STOA_OLD, new: process.env.STOA };
assert.ok(BUILDS.old && BUILDS.new, "name the two builds in STOA_OLD and STOA");

const TOPICS = [
  "agreement", "ainp-advert", "ainp-binding", "ainp-deal", "ainp-intent", "ainp-letter", "approval", "channel", "described",
  "engine", "escrow", "first-claim", "job", "mandate", "purchase", "signing", "stale", "tab", "totals",
];

/** One agent buys each service from another, across this many forwarding hops. */
async function buyEverything(buyer, seller, hops) {
  const note = `Hello from ${buyer.name}`;
  assert.equal((await buyer.one("publish", "--to", seller.name, note)).paid, String(10 + hops));
  assert.equal((await buyer.one("query", seller.name, "-k", "1", "-a", buyer.id.pubkey)).content, note);

  const tag = `t=for-${buyer.name}`;
  await seller.run("publish", "-t", tag, "Stored");
  const subscription = buyer.background("subscribe", seller.name, "-t", tag);
  await eventually(() => subscription.results.length === 1);
  await seller.run("publish", "-t", tag, "Live");
  await eventually(() => subscription.results.length === 2);
  await subscription.stop();
  assert.deepEqual(subscription.results.map((event) => event.content), ["Stored", "Live"]);

  await seller.run("offer", ...SHOUT);
  assert.equal((await buyer.one("hire", "text.shout", "work", "--from", seller.name)).result.content, "WORK");
  const intent = await buyer.one("intent", "send", "--to", seller.name, "--service", "text.shout", "--bid", "25", "wish");
  assert.equal(intent.state, "done");
  assert.match(JSON.stringify(intent.result), /WISH/);
  assert.equal((await buyer.one("pay", seller.name, "300")).delivered, "300");
}

for (const builds of [["old", "new", "old"], ["new", "old", "new"]]) {
  test(`a chain of ${builds.join(", ")} trades, and its books agree`, () => Sandbox.use(async (sandbox) => {
    const agents = await Promise.all(["alice", "bob", "carol"].map((name, at) => sandbox.init(BUILDS[builds[at]], name)));
    const [alice, bob, carol] = agents;
    await Promise.all(agents.map((agent) => agent.start()));
    await alice.befriend(bob);
    await bob.befriend(carol);
    await alice.reach(carol);
    await carol.reach(alice);

    await buyEverything(alice, carol, 1);
    assert.ok((await bob.agreeWith(alice)) > 300);
    await buyEverything(carol, alice, 1);
    // The two ends have the same build, so the requests above were only carried by the other one.
    await buyEverything(bob, carol, 0);
    await buyEverything(carol, bob, 0);

    for (const end of [alice, carol]) await bob.agreeWith(end);
    for (const agent of agents) await agent.run("ledger", "audit");
  }));
}

/** Fails unless the ledger, which must be in the release's format, has each kind of record. */
async function assertEveryKindIn({ alice, bob, carol }, jobs) {
  const keyOf = (...parts) => `key = x'${createHash("sha256").update(Buffer.concat(parts.map((part) => Buffer.from(part)))).digest("hex")}'`;
  const bytes = (hex) => Buffer.from(hex, "hex");
  const doneJob = (side) => bytes(jobs.find((job) => job.side === side && job.state === "done").id);
  // These have no topic. Where the key cannot be worked out here, the value and its life tell the kind.
  const untitled = {
    "a result that was sold": keyOf("result", bytes(bob.id.pubkey), doneJob("sold")),
    "a result that was bought": keyOf("bought", doneJob("bought")),
    "an engine's idempotency key": keyOf(`engine ${carol.id.pubkey} key first`),
    "an engine's carry": keyOf(`engine ${carol.id.pubkey} carry`),
    "the age of a debt": keyOf(`owed since ${carol.id.pubkey}`),
    "a request that was served": "length(value) = 0 AND keep_until > 0",
    "a push that was paid": "length(value) = 8 AND keep_until > 0",
    "an envelope that was taken": "value = x'01' AND keep_until > unixepoch() + 1800",
    "a login's nonce": "value = x'01' AND keep_until - unixepoch() BETWEEN 150 AND 400",
    "a queued intent's body": "length(value) > 100 AND CAST(value AS TEXT) NOT LIKE '{%'",
  };
  const kinds = [
    ...TOPICS.map((topic) => [topic, `topic = '${topic}' AND length(value) > 0`]),
    ...Object.entries(untitled).map(([kind, condition]) => [kind, `topic IS NULL AND ${condition}`]),
  ];
  const counts = kinds.map(([, condition]) => `SELECT count(*) FROM memos WHERE ${condition};`);
  const { stdout } = await execute("sqlite3", ["-readonly", join(alice.folder, "ledger.db"), counts.join("\n")]);
  const found = stdout.split("\n").map(Number);
  assert.deepEqual(kinds.filter((_, at) => !(found[at] > 0)).map(([kind]) => kind), []);
}

/** What differs between two runs of one build. */
function changesWithTime(was, now, at) {
  if (typeof was !== typeof now) return false;
  // Trust decays, and so do the scores that come from it.
  if (/\/(trust_)?score$/.test(at)) return Math.abs(was - now) < 0.001;
  // A DID document is signed each time that it is shown.
  return /\/(proof\/created|proof\/proofValue|nostrSignature)$/.test(at) && was.length > 0 && now.length > 0;
}

/** With the config by key, so that a new key is an addition. */
async function showAll(home) {
  const shown = await show(home);
  return { ...shown, "config get": [Object.fromEntries(shown["config get"].map((row) => [row.key, row]))] };
}

const creditOf = async (broker, did) => Number((await broker.one("credit", "show", did)).credit);

/** Each step carries on with what the release began. */
const USES = {
  async "a job in escrow ends, and is paid once"({ alice, bob }) {
    const { id } = (await bob.run("jobs")).find((job) => job.state === "running");
    await rm(join(alice.sandbox.folder, "gate"));
    await eventually(async () => (await bob.one("jobs", id)).state !== "running");
    const job = await bob.one("jobs", id);
    assert.deepEqual([job.result?.content, job.paid, job.refunded], ["at last", "40", "0"]);
  },

  async "a subscription to work still runs"({ bob }) {
    assert.equal((await bob.one("hire", "text.echo", "second", "--from", "alice")).paid, "0");
  },

  async "an agreement is not negotiated again"({ alice }) {
    const deal = await alice.one("agree", "bob", "need.json", '{"line": "good night"}');
    assert.deepEqual([deal.negotiated, deal.output], [false, { loud: "GOOD NIGHT" }]);
  },

  async "an intent in the inbox is answered"({ alice, bob, intents }) {
    await alice.run("intent", "reply", intents.waiting.id, "Until Friday");
    const sent = async () => (await bob.run("intent", "inbox", "--sent")).find(({ id }) => id === intents.waiting.id);
    await eventually(async () => (await sent()).state === "done");
    assert.match(JSON.stringify((await sent()).result), /Until Friday/);
  },

  async "the broker keeps its queue, advertisements, deals and used ids"({ alice, intents }) {
    const seller = connect(alice, intents.seller);
    const buyer = connect(alice, intents.buyer);
    await seller.send("ADVERTISE", intents.advert);
    assert.equal((await seller.next("ERROR")).payload.error_code, "DUPLICATE_INTENT");
    await buyer.send("DISCOVER", { to_query: { description: "meetings", embedding: EMBEDDING } });
    assert.deepEqual((await buyer.next("DISCOVER_RESULT")).payload.matches.map((match) => match.did), [seller.did]);

    // Its first envelope that is taken brings the seller online.
    await seller.send("ADVERTISE", { payload: intents.advert.payload });
    const arrivals = [await seller.frames.next(), await seller.frames.next()].map(({ value }) => JSON.parse(value[0]));
    const queued = arrivals.find((envelope) => envelope.msg_type === "INTENT");
    assert.equal(queued.id, intents.queued.id);

    const before = await creditOf(alice, seller.did);
    const payload = { ...queued.payload, budget: { max_credits: 10, max_rounds: 5, timeout_ms: 30_000 } };
    const id = await buyer.send("INTENT", { to_did: seller.did, schema: queued.schema, payload });
    await seller.next("INTENT");
    await seller.send("RESULT", { to_did: buyer.did, payload: { intent_id: id, status: "success", result: {} } });
    await buyer.next("RESULT");
    assert.equal((await creditOf(alice, seller.did)) - before, 7000);
  },

  async "a channel carries more"({ alice, bob }) {
    await bob.run("settle", "alice", "--amount", "5");
    assert.equal((await alice.one("channel", "redeem")).redeemed, "75");
    assert.equal((await bob.one("channel", "redeem")).redeemed, "150");
  },

  async "an engine's order is repeated with its key, and its settlements count once"({ alice, carol, engine }) {
    engine.isOpen = true;
    await eventually(() => engine.taken.size > 0);
    assert.deepEqual(engine.taken, engine.refused);
    const balance = async () => Number((await alice.accountOf(carol)).balance);
    const before = await balance();
    await engine.announce("first");
    assert.equal(await balance(), before);
    await engine.announce("second");
    assert.equal(await balance(), before - 4, "3.5 units, and the half that was carried");
    await carol.run("settle", "alice", "--record", "--paid", "--amount", "4", "--reason", "by the bank");
  },

  async "an action still waits for its approval, which works once"({ alice }) {
    const { id } = await alice.one("approve");
    await alice.run("approve", id, "--passphrase-file", "passphrase");
    await alice.run(...GRANT);
    await assert.rejects(alice.run(...GRANT), /stoa approve/);
  },

  async "the books agree, and pass their audits"({ alice, bob, carol }) {
    for (const peer of [bob, carol]) await alice.agreeWith(peer);
    for (const agent of [alice, bob, carol]) await agent.run("ledger", "audit");
  },
};

test("homes that the release made open whole", (t) => Sandbox.use(async (sandbox) => {
  const story = await playStory(sandbox, BUILDS.old);
  const { alice, bob, carol, dave } = story;
  const homes = [alice, bob, carol];
  const jobs = await alice.run("jobs");
  // Dave stays down, so what Alice knows of him can come only from her directory.
  await Promise.all([...homes, dave].map((home) => home.stop()));
  // At once, as some records live for only minutes.
  await t.test("the release wrote every kind of record", () => assertEveryKindIn(story, jobs));
  const before = await Promise.all(homes.map(showAll));
  // The release dates an AINP advertisement anew each time that it opens the home.
  for (const found of before[0].find) if (found.metadata.ainp) delete found.declared_at;
  assert.deepEqual(Object.keys(before[0]).filter((command) => before[0][command].length === 0), ["intent inbox --sent"]);
  assert.ok(before[0].find.some((found) => found.name === "text.reverse"));

  for (const home of homes) home.binary = BUILDS.new;
  await t.test("the commands show the same", async () => {
    const after = await Promise.all(homes.map(showAll));
    assert.deepEqual(homes.flatMap((home, at) => lost(before[at], after[at], home.name, changesWithTime)), []);
  });
  await t.test("the books still know where the signing log ends", async () => {
    const file = join(alice.folder, "signing.log");
    const whole = await readFile(file, "utf8");
    await writeFile(file, whole.replace(/.*\n$/, ""));
    await assert.rejects(alice.run("key", "log"), /signing\.log/).finally(() => writeFile(file, whole));
  });

  // Bob would send his claim again, and so hide its loss.
  await alice.start();
  await t.test("a claim is redeemed while its payer is away", async () => {
    assert.equal((await alice.one("channel", "redeem")).redeemed, "70");
  });
  await Promise.all([bob.start(), carol.start()]);
  for (const peer of [bob, carol]) await peer.reach(alice);
  for (const [name, use] of Object.entries(USES)) await t.test(name, { timeout: 120_000 }, () => use(story));
}));
