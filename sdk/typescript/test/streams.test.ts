import assert from "node:assert/strict";
import { once } from "node:events";
import { Readable } from "node:stream";
import { test } from "node:test";

import { JobFailedError, OutcomeUnknownError, RefusedError } from "../src/index.js";
import { gate, pair } from "./support.js";

const { bob, alice } = await pair();
const terms = { price: 5, description: "Writes a piece at a time" };

test("a generator's pieces reach the buyer before it has ended", async () => {
  const read = gate();
  await bob.offer("text.pieces", terms, async function* (text) {
    yield text;
    await read.opened;
    yield " and more";
  });
  const stream = alice.stream("text.pieces", "some");
  const pieces = [];
  for await (const piece of stream) {
    pieces.push(piece);
    read.open();
  }
  assert.deepEqual(pieces, ["some", " and more"]);
  const job = await stream.job();
  assert.deepEqual([job.output, job.paid.units, job.stopped], ["some and more", 5n, false]);
  assert.equal((await alice.hire("text.pieces", "all")).output, "all and more");
});

test("a plain generator streams too, even if it cuts a character in two", async () => {
  await bob.offer("text.units", terms, function* (text) {
    yield* text.split("");
  });
  assert.equal((await alice.stream("text.units", "a🌍b").job()).output, "a🌍b");
});

test("leaving the loop stops the job, and ends the seller's generator", async () => {
  const ended = gate();
  const errors: unknown[] = [];
  const options = { ...terms, onError: (error: unknown) => errors.push(error) };
  await bob.offer("text.endless", options, async function* (_, { signal }) {
    try {
      yield "first";
      await once(signal, "abort");
      for (;;) yield "unwanted";
    } finally {
      ended.open();
    }
  });
  const stream = alice.stream("text.endless");
  for await (const piece of stream) if (piece === "first") break;
  await ended.opened;
  const job = await stream.job();
  assert.deepEqual([job.output, job.paid.units, job.stopped], ["first", 5n, true]);

  const stopping = new AbortController();
  const aborted = alice.stream("text.endless", "again", { signal: stopping.signal });
  const read = async () => {
    for await (const piece of aborted) stopping.abort(piece);
  };
  await assert.rejects(read, (error) => {
    return error instanceof OutcomeUnknownError && error.requestId === aborted.requestId;
  });
  assert.deepEqual(errors, []);
});

test("a failure after some pieces is thrown by the loop and by the job", async () => {
  await bob.offer("text.broken", terms, function* () {
    yield "so far";
    throw new JobFailedError("out of ink");
  });
  const stream = alice.stream("text.broken");
  await assert.rejects(stream.job(), /out of ink/);
  await assert.rejects(stream.job(), RefusedError);
});

test("a generator that never ends is cut off at the offer's size", async () => {
  await bob.offer("text.flood", { ...terms, maxOutputBytes: 100 }, function* () {
    for (;;) yield "more";
  });
  await assert.rejects(alice.hire("text.flood"), /100 bytes/);
});

test("a function that returns an iterable streams if its offer says so, also by the second", async () => {
  const options = { ...terms, stream: true, pricing: "per_second", per: 60, cap: 50 } as const;
  await bob.offer("text.words", options, (text) => Readable.from(text.split(" ")));
  const stream = alice.stream("text.words", "one two");
  let text = "";
  for await (const piece of stream) text += piece;
  assert.equal(text, "onetwo");
  assert((await stream.job()).paid.units <= 50n);
});
