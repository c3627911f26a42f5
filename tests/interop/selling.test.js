// Programs that were written with no thought of Stoa, sold as they are.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { readFile, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { test } from "node:test";

import { Agent, eventually, freePort } from "./agent.js";

const EVERYTHING = resolve("node_modules/.bin/mcp-server-everything");

// The agents inherit it.
process.env.SHOP_KEY = "sesame";

async function pair(t) {
  const [alice, bob] = await Promise.all(["alice", "bob"].map((name) => Agent.start(t, name, { "market.model": "none" })));
  await alice.run("follow", bob.id.url);
  await bob.run("follow", alice.id.url);
  const hire = async (...words) => (await alice.run("hire", "--from", "bob", ...words))[0];
  return { alice, bob, hire, result: async (...words) => (await hire(...words)).result.content };
}

async function serve(t, port, program, words, env = {}) {
  const server = spawn(program, words, { stdio: "ignore", env: { ...process.env, ...env } });
  t.after(() => server.kill());
  await eventually(() => fetch(`http://127.0.0.1:${port}/`).catch(() => false));
}

test("each tool of the MCP example server is sold, from one process that is started again if it dies", async (t) => {
  const { alice, bob, hire, result } = await pair(t);
  const starts = join(bob.home, "starts");
  const offer = (...flags) => bob.run("offer", "demo", "--price", "5", "--mcp", "--no-sandbox", ...flags, "--", "sh", "-c", 'echo $$ >>"$0"; exec "$1"', starts, EVERYTHING);
  const offered = await offer();
  const pids = async () => (await readFile(starts, "utf8")).trim().split("\n").map(Number);
  assert.ok(offered.length > 10);
  const sum = await eventually(async () => (await alice.run("find", "--cap", "demo.get_sum"))[0]);
  assert.deepEqual(sum.metadata.input_schema.required, ["a", "b"]);

  assert.match(await result("demo.get_sum", '{"a": 2, "b": 40}'), /42/);
  assert.match(await result("demo.get_sum", "", "-p", "a=1", "-p", "b=2"), /3/);
  assert.equal(await result("demo.echo", "hello"), "Echo: hello");
  assert.ok("temperature" in JSON.parse(await result("demo.get_structured_content", "Chicago")));
  assert.doesNotMatch(await result("demo.get_env", ""), /sesame/);
  const picture = join(alice.home, "tiny.png");
  assert.equal((await hire("demo.get_tiny_image", "", "--output", picture)).file.media_type, "image/png");
  assert.equal((await readFile(picture)).subarray(1, 4).toString(), "PNG");
  await assert.rejects(hire("demo.get_sum", '{"a": "two"}'), /does not fit the schema/);
  assert.deepEqual([await bob.owed("alice"), (await pids()).length], [30, 1]);

  process.kill((await pids())[0], "SIGKILL");
  assert.equal(await eventually(() => result("demo.echo", "again").catch(() => false)), "Echo: again");
  assert.equal(await bob.owed("alice"), 35);

  assert.equal((await bob.run("offer", "demo", "--price", "7")).length, offered.length);
  assert.equal((await hire("demo.echo", "dearer")).paid, "7");
  await bob.run("offer", "demo.get_env", "--withdraw");
  assert.equal((await offer()).length, offered.length - 1);
  assert.equal((await offer("--except", "get-sum")).length, offered.length - 2);
  await assert.rejects(offer("--only", "ecko"), /no tool ecko/);
  assert.deepEqual(await offer("--only", "get_env"), [{ offered: "x.demo.get_env@v1" }]);
  assert.equal((await bob.run("offer", "demo", "--withdraw")).length, 1);
  const last = (await pids()).at(-1);
  await eventually(() => !execFileSync("sh", ["-c", `ps -o stat= -p ${last} || true`], { encoding: "utf8" }).match(/^[^Z]/));
});

test("the same server is sold over HTTP, and one that does not start says why", async (t) => {
  const { bob, result } = await pair(t);
  const port = await freePort();
  await serve(t, port, EVERYTHING, ["streamableHttp"], { PORT: String(port) });
  await bob.run("offer", "demo", "--price", "5", "--mcp", "--url", `http://127.0.0.1:${port}/mcp`);
  assert.equal(await result("demo.echo", "hello"), "Echo: hello");
  await assert.rejects(bob.run("offer", "bad", "--price", "5", "--mcp", "--", "sh", "-c", "echo no licence >&2"), /no licence/);
  const nowhere = `http://127.0.0.1:${await freePort()}/mcp`;
  await assert.rejects(bob.run("offer", "bad", "--price", "5", "--mcp", "--url", nowhere), /did not answer: Connection refused/);
  await assert.rejects(result("demo.get_sum", "2 3"), /a JSON object with a, b/);
  await assert.rejects(result("demo.get_sum", '{"a": 123456789012345678901, "b": 1}'), /up to 64 bits/);
});

test("a FastAPI app is sold by any method, with parameters, a secret header and bytes", async (t) => {
  const { alice, bob, hire, result } = await pair(t);
  const port = await freePort();
  await serve(t, port, process.env.STOA_ANP_PYTHON, ["-B", "-m", "uvicorn", "shop:app", "--port", String(port)]);
  const offer = (name, path, ...flags) => bob.run("offer", name, "--price", "5", "--url", `http://127.0.0.1:${port}${path}`, ...flags);
  await offer("data.weather", "/weather/{city}", "--method", "get");
  await offer("data.item", "/items/{number}", "--method", "PUT", "--header-env", "X-Api-Key=SHOP_KEY");
  await offer("data.reverse", "/reverse");

  assert.deepEqual(JSON.parse(await result("data.weather", "São Paulo", "-p", "days=3")), { city: "São Paulo", days: 3 });
  assert.deepEqual(JSON.parse(await result("data.weather", '{"city": "Oslo", "days": 2}')), { city: "Oslo", days: 2 });
  assert.equal(JSON.parse(await result("data.item", '{"name": "pen", "cents": 150}', "-p", "number=7")), "7: pen at 150");
  const [input, output] = ["in", "out"].map((name) => join(alice.home, name));
  await writeFile(input, Buffer.from([0, 255, 13, 10]));
  assert.equal((await hire("data.reverse", "--file", input, "--output", output)).file.media_type, "image/png");
  assert.deepEqual([...(await readFile(output))], [10, 13, 255, 0]);

  await assert.rejects(hire("data.weather", "Atlantis"), /invalid: .*no such city/);
  await assert.rejects(hire("data.item", '{"name": "pen"}', "-p", "number=7"), /invalid: .*cents/);
  assert.equal(await bob.owed("alice"), 20);
});
