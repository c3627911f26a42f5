// Selling functions, and hiring them.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { promisify } from "node:util";

import { z } from "zod";

import {
  Agent,
  BadInputError,
  InvalidError,
  JobFailedError,
  OutcomeUnknownError,
  OverLimitError,
  RefusedError,
  UnknownAgentError,
} from "../src/index.js";
import { STOA, closing, failureOf, gate, newHome, pair, until } from "./support.js";

const { bob, alice } = await pair();
const terms = { price: 5, description: "Does some work" };
const spent = async () => (await alice.balances()).spent.units;

test("a function is found, hired and paid for", async () => {
  const description = "Rewrites text in capital letters";
  const offer = await bob.offer("text.shout", { price: "$0.000025", description }, (text) => {
    return text.toUpperCase();
  });
  assert.equal(offer.capability, "text.shout@v1");
  const job = await alice.hire("text.shout", "hello", { seller: "bob" });
  const misspelt = { request_id: "order-1" } as object;
  await assert.rejects(alice.hire("text.shout", "hello", misspelt), /no option "request_id"/);
  assert.deepEqual([job.output, job.paid.units, job.seller], ["HELLO", 25n, "bob"]);

  const [found] = (await alice.find("capital letters")).results;
  assert.deepEqual([found?.description, found?.price?.money], [description, "$0.000025"]);
  assert.equal((await bob.balances()).peers[0]?.balance.units, 25n);
  assert.equal((await alice.job(job.id)).result?.output, "HELLO");
  assert((await bob.jobs()).some(({ id, side }) => id === job.id && side === "sold"));
  assert.equal((await bob.offers()).find((it) => it.capability === offer.capability)?.sold, 1);

  await assert.rejects(alice.hire("text.shout", "hello", { max: 24 }), OverLimitError);
  await assert.rejects(alice.hire("text.unheard_of"), UnknownAgentError);
});

test("a function and a command can sell the same capability", async () => {
  const home = await newHome("carol");
  const words = ["offer", "text.upper", "Shouts", "--price", "5", "--", "tr", "a-z", "A-Z"];
  await promisify(execFile)(STOA, ["--home", home, ...words]);
  await closing(await Agent.open(home)).join(await alice.invite());
  await bob.offer("text.upper", terms, (text) => text.toUpperCase());
  await until("both are found", async () => {
    return (await alice.find({ capability: "text.upper" })).results.length === 2;
  });
});

test("a text arrives as it is, with its params and its payer", async () => {
  await bob.offer("text.echo", { ...terms, price: 0 }, (text, { id, payer, params }) => {
    return Promise.resolve(JSON.stringify({ text, id, payer, params }));
  });
  const payer = (await alice.status()).pubkey;
  for (const text of ["", ' {"a": 1}\r\n', "123", "\ufeff🌍\0"]) {
    const job = await alice.hire("text.echo", text, { params: { n: 3 } });
    assert.deepEqual(job.json(), { text, id: job.id, payer, params: { n: "3" } });
    assert.equal(job.paid.units, 0n);
  }
  await assert.rejects(alice.hire("text.echo", { n: NaN }), InvalidError);
  await assert.rejects(alice.hire("text.echo", new Map()), InvalidError);
});

test("a library's schemas type the handler, and their defaults and refinements hold", async () => {
  const input = z.object({
    text: z.string().refine((text) => text !== "no", "say yes"),
    times: z.int().default(2),
    around: z.tuple([z.string(), z.string()]).default(["", ""]),
  });
  const output = z.object({ repeated: z.string() });
  await bob.offer("text.repeat", { ...terms, input, output }, ({ text, times, around }) => {
    return { repeated: around.join(text.repeat(times)) };
  });
  const hire = async (...args: [object | string, { params: { times: number } }?]) =>
    (await alice.hire("text.repeat", ...args)).json();
  assert.deepEqual(await hire({ text: "a", around: ["<", ">"] }), { repeated: "<aa>" });
  assert.deepEqual(await hire("b", { params: { times: 3 } }), { repeated: "bbb" });
  await assert.rejects(hire({ text: 1 }), /schema/);
  await assert.rejects(hire({ text: "no" }), /at \/text, say yes/);

  const errors: unknown[] = [];
  const onError = (error: unknown) => errors.push(error);
  // @ts-expect-error The handler must give what the schema says.
  await bob.offer("text.wrong", { ...terms, output, onError }, () => ({ repeated: 1 }));
  await assert.rejects(alice.hire("text.wrong"), RefusedError);
  assert.match(String(errors), /at \/repeated/);
});

test("plain JSON Schema works too, and an offer that cannot work is refused", async () => {
  const input = { type: "array", items: { type: "number" } };
  await bob.offer("data.sum", { ...terms, input, output: { type: "number" } }, (numbers) => {
    return (numbers as number[]).reduce((sum, number) => sum + number);
  });
  assert.equal((await alice.hire("data.sum", [1, 2, 3])).json(), 6);

  const $schema = "https://json-schema.org/draft/2020-12/schema";
  for (const input of [{ type: "text" }, { $schema }, z.date()]) {
    await assert.rejects(bob.offer("data.bad", { ...terms, input }, String), InvalidError);
  }
  await assert.rejects(bob.offer("Not A Name", terms, String), InvalidError);
  await assert.rejects(bob.offer("data.bad", { ...terms, price: 0.01 }, String), /"\$0\.01"/);
});

test("a failure is free, and the buyer reads only what the seller meant to say", async () => {
  const errors: unknown[] = [];
  await bob.offer("text.fail", { ...terms, onError: (error) => errors.push(error) }, (how) => {
    if (how === "input") throw new BadInputError("too short");
    if (how === "work") throw new JobFailedError("out of ink");
    if (how === "unicode") return "\ud800";
    if (how === "huge") return "x".repeat(5_000_000);
    throw new Error("the password is swordfish");
  });
  const before = await spent();
  await assert.rejects(alice.hire("text.fail", "input"), /too short/);
  await assert.rejects(alice.hire("text.fail", "work"), /out of ink/);
  assert.doesNotMatch((await failureOf(alice.hire("text.fail", "crash"))).message, /swordfish/);
  assert.match(String(errors), /^Error: the password is swordfish$/);
  await assert.rejects(alice.hire("text.fail", "unicode"), /function failed/);
  await assert.rejects(alice.hire("text.fail", "huge"), RefusedError);
  assert.equal(await spent(), before);
});

test("a request id is charged once, and an abandoned hire is picked up by its own", async () => {
  const started = gate();
  const allowed = gate();
  let runs = 0;
  await bob.offer("text.once", terms, async () => {
    started.open();
    await allowed.opened;
    return String(++runs);
  });
  const before = await spent();
  const stopping = new AbortController();
  const failing = failureOf(alice.hire("text.once", "a", { signal: stopping.signal }));
  await started.opened;
  stopping.abort();
  const error = await failing;
  assert(error instanceof OutcomeUnknownError && error.requestId);
  allowed.open();

  const { requestId } = error;
  assert.equal((await alice.hire("text.once", "a", { requestId })).output, "1");
  assert.equal((await alice.hire("text.once", "a", { requestId })).output, "1");
  assert.equal(await spent(), before + 5n);
  await assert.rejects(alice.hire("text.once", "b", { requestId }), /request/);
  assert.equal((await alice.hire("text.once", "a", { requestId: "заказ\n17" })).output, "2");
  await assert.rejects(alice.hire("text.once", "a", { signal: stopping.signal }), {
    name: "AbortError",
  });
});

test("jobs run side by side", async () => {
  const allThere = gate();
  let running = 0;
  await bob.offer("text.meet", { ...terms, parallel: 16 }, async (text) => {
    if (++running === 16) allThere.open();
    await allThere.opened;
    return text;
  });
  const texts = Array.from({ length: 16 }, (_, index) => String(index));
  const hire = async (text: string) => (await alice.hire("text.meet", text)).output;
  assert.deepEqual(await Promise.all(texts.map(hire)), texts);
});

test("a job past its time limit is aborted", async () => {
  const aborted = gate();
  await bob.offer("text.slow", { ...terms, timeLimit: "1s" }, async (text, { signal }) => {
    await once(signal, "abort");
    aborted.open();
    return text;
  });
  await assert.rejects(alice.hire("text.slow"), RefusedError);
  await aborted.opened;
});

test("withdrawing an offer ends its worker", async () => {
  const offer = await bob.offer("text.brief", terms, String);
  assert.deepEqual(await bob.withdraw("text.brief"), [offer.capability]);
  await offer.closed;
  assert(!(await bob.offers()).some((it) => it.capability === offer.capability));
});

test("examples are searched, and the nearest fill an answer", async () => {
  const terms = { price: 5, description: "Reads leaves", examples: ["my fern is drooping"] };
  await bob.offer("x.leaf", terms, (text) => text);
  await until("it is found", async () => (await alice.find("drooping fern")).results.length > 0);
  const { results, nearest } = await alice.find("polish eleven brass door handles beside ferns");
  assert.deepEqual([results, nearest.map((found) => found.name)], [[], ["x.leaf"]]);
});
