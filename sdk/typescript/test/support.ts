// What the tests share. Every agent in them is the real program, on loopback.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Agent, type Config } from "../src/index.js";

assert(process.env.STOA, "set STOA to the path of the stoa program");
export const STOA = (process.env.STOA = resolve(process.env.STOA));
process.env.STOA_MARKET__MODEL = "none";

const cleanUps: (() => unknown)[] = [];
after(async () => {
  for (const cleanUp of cleanUps.reverse()) await cleanUp();
});

/** Has it closed when the file's tests are over. */
export function closing(agent: Agent): Agent {
  cleanUps.push(() => agent.close());
  return agent;
}

export async function newFolder(): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), "stoa-test-"));
  cleanUps.push(() => rm(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

/** Two agents that follow each other. */
export async function pair(config?: Config) {
  const start = (name: string) => Agent.temporary(name, { config }).then(closing);
  const [bob, alice] = await Promise.all([start("bob"), start("alice")]);
  await alice.join(await bob.invite());
  return { bob, alice };
}

/** The deadline only keeps a failure from hanging. */
export async function until(what: string, isSo: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = Date.now() + 60_000;
  while (!(await isSo())) {
    assert(Date.now() < deadline, `gave up waiting until ${what}`);
    await sleep(25);
  }
}

/** A promise, and the function that resolves it. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}

export async function failureOf(promise: Promise<unknown>): Promise<Error> {
  const error = await promise.then(
    () => assert.fail("it did not fail"),
    (error: unknown) => error,
  );
  assert(error instanceof Error);
  return error;
}

/** Runs a program, whose lines are read one at a time. */
export function start(program: string, args: string[], env = process.env) {
  const child = spawn(program, args, { env, stdio: ["pipe", "pipe", "inherit"] });
  const exited = new Promise((resolve) => child.once("exit", resolve));
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const kill = () => {
    child.kill("SIGKILL");
    return exited;
  };
  cleanUps.push(kill);
  return { kill, exited, nextLine: async () => (await lines.next()).value as string | undefined };
}

/** The same for JavaScript that has `Agent` in scope. */
export function startScript(source: string, env = process.env) {
  const index = new URL("../src/index.js", import.meta.url).href;
  const script = `import { Agent } from "${index}";\n${source}`;
  return start(process.execPath, ["--input-type=module", "--eval", script], env);
}

/** Runs the agent of a home as its operator would. */
export async function runAgent(home: string) {
  const args = ["--home", home, "--json", "run", "--until-stdin-closes"];
  const agent = start(STOA, args, { ...process.env, STOA_LOG: "error" });
  assert(await agent.nextLine());
  return agent;
}

/** A home whose agent is made, and not running. */
export async function newHome(name: string): Promise<string> {
  const home = join(await newFolder(), name);
  await (await Agent.open(home)).close();
  return home;
}
