import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFile, readdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";

import { InvalidError, JobFile, RefusedError, StorageError } from "../src/index.js";
import { newFolder, pair } from "./support.js";

const { bob, alice } = await pair();
const sizes = { maxInputBytes: 4_000_000, maxOutputBytes: 4_000_000 };
const terms = { price: 5, description: "Works on a file", ...sizes };
const invert = (bytes: Uint8Array) => bytes.map((byte) => ~byte);

await bob.offer(
  "data.invert",
  { ...terms, input: "file", output: "file", outputType: "image/x-negative" },
  async function* (file) {
    for await (const chunk of file) yield invert(chunk);
  },
);
await bob.offer("data.describe", { ...terms, input: "file" }, async (file) => {
  return `${file.mediaType} ${String(file.size)} ${await file.text()}`;
});

test("a file goes from disk to disk", async () => {
  const folder = await newFolder();
  const bytes = randomBytes(1_500_000);
  await writeFile(join(folder, "in"), bytes);
  const saveTo = join(folder, "out");
  const job = await alice.hire("data.invert", JobFile.fromPath(join(folder, "in")), { saveTo });
  assert(bytes.equals(invert(await readFile(saveTo))));
  assert.deepEqual([job.file?.mediaType, job.file?.size], ["image/x-negative", bytes.length]);
  assert.deepEqual((await readdir(folder)).sort(), ["in", "out"]);
  assert.throws(() => job.output, InvalidError);
});

test("bytes go in and come out, also by the job's id", async () => {
  const job = await alice.hire("data.invert", Uint8Array.of(0, 255));
  assert.deepEqual(await job.file?.bytes(), Buffer.of(255, 0));
  assert.deepEqual(await (await alice.job(job.id)).result?.file?.bytes(), Buffer.of(255, 0));
  assert.equal((await alice.hire("data.invert", new Uint8Array())).file?.size, 0);
});

test("a handler of files gets the media type of a path, a blob or a text", async () => {
  const path = join(await newFolder(), "table.csv");
  await writeFile(path, "a,b");
  const describe = async (input: object | string) =>
    (await alice.hire("data.describe", input)).output;
  assert.equal(await describe(JobFile.fromPath(path)), "text/csv 3 a,b");
  assert.equal(await describe(new Blob(["<p>"], { type: "text/html" })), "text/html 3 <p>");
  assert.equal(await describe(path), `text/plain ${path.length} ${path}`);
});

test("a handler of text reads a file as text, and its text can be saved", async () => {
  await bob.offer("text.shout", terms, (text) => text.toUpperCase());
  const saveTo = join(await newFolder(), "out.txt");
  await alice.hire("text.shout", Buffer.from("héllo"), { saveTo });
  assert.equal(await readFile(saveTo, "utf8"), "HÉLLO");
});

test("a path that cannot be used is refused before anything is paid", async () => {
  const folder = await newFolder();
  const missing = join(folder, "no", "such");
  const before = (await alice.balances()).spent;
  await assert.rejects(alice.hire("data.invert", JobFile.fromPath(missing)), StorageError);
  await assert.rejects(alice.hire("data.invert", JobFile.fromPath(folder)), StorageError);
  await assert.rejects(alice.hire("data.invert", "a", { saveTo: missing }), StorageError);
  await assert.rejects(alice.hire("data.invert", "a", { saveTo: folder }), StorageError);
  assert.deepEqual((await alice.balances()).spent, before);
});

test("a result that breaks off or is too large fails its job", async () => {
  const errors: unknown[] = [];
  const onError = (error: unknown) => errors.push(error);
  const options = { ...terms, output: "file", maxOutputBytes: 1000, onError } as const;
  await bob.offer("data.broken", options, function* (how) {
    yield new Uint8Array(10);
    if (how === "crash") throw new Error("the disk is on fire");
    for (;;) yield new Uint8Array(65_536);
  });
  await assert.rejects(alice.hire("data.broken", "crash"), RefusedError);
  assert.equal(String(errors), "Error: the disk is on fire");
  await assert.rejects(alice.hire("data.broken", "flood"), RefusedError);
});
