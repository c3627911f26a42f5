// Home folders that outlive their process, so that one build of `stoa` can take over from another.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

import { eventually, freePort } from "./agent.js";

const TIME_LIMIT_MS = 600_000;

export const execute = promisify(execFile);

/** A temporary folder, and the processes that work in it. */
export class Sandbox {
  /** @type {import("node:child_process").ChildProcess[]} */
  children = [];
  /**
   * Each command that was run, with its results.
   * @type {{ words: string[], results: any[] }[]}
   */
  transcript = [];
  /** @type {Set<number>} */
  ports = new Set();

  /** @param {string} folder */
  constructor(folder) {
    this.folder = folder;
  }

  /**
   * Runs `work`, and then ends the processes and removes the folder.
   * @template T
   * @param {(sandbox: Sandbox) => Promise<T>} work
   */
  static async use(work) {
    const sandbox = new Sandbox(await mkdtemp(join(tmpdir(), "stoa-")));
    try {
      // A test's own timeout would leave the processes running.
      const overdue = sleep(TIME_LIMIT_MS, undefined, { ref: false }).then(() => assert.fail("it ran out of time"));
      return await Promise.race([work(sandbox), overdue]);
    } finally {
      await Promise.all(sandbox.children.map((child) => stop(child, "SIGKILL")));
      await rm(sandbox.folder, { recursive: true });
    }
  }

  /**
   * @param {string} program
   * @param {string[]} words
   */
  spawn(program, words) {
    const env = { STOA_LOG: "error", ...process.env };
    const child = spawn(program, words, { stdio: ["ignore", "pipe", "inherit"], env });
    this.children.push(child);
    return child;
  }

  /** A port looks free until its owner starts, so none is given out twice. */
  async port() {
    for (;;) {
      const port = await freePort();
      if (this.ports.has(port)) continue;
      this.ports.add(port);
      return port;
    }
  }

  /**
   * Makes an agent, and does not start it.
   * @param {string} binary
   * @param {string} name
   */
  async init(binary, name) {
    const home = new Home(this, binary, name);
    home.id = await home.one("init", name, "--listen", `127.0.0.1:${await this.port()}`);
    await home.configure({ "market.model": "none" });
    return home;
  }
}

/**
 * @param {import("node:child_process").ChildProcess} child
 * @param {NodeJS.Signals} signal
 */
async function stop(child, signal) {
  if (child.kill(signal)) await once(child, "exit");
}

export class Home {
  id = { name: "", address: "", pubkey: "", url: "" };
  /** @type {import("node:child_process").ChildProcess | undefined} */
  process;

  /**
   * @param {Sandbox} sandbox
   * @param {string} binary
   * @param {string} name
   */
  constructor(sandbox, binary, name) {
    this.sandbox = sandbox;
    this.binary = binary;
    this.name = name;
    this.folder = join(sandbox.folder, name);
  }

  get webUrl() {
    return this.id.url.replace("ws", "http");
  }

  /**
   * The results of a command that must succeed.
   * @param {string[]} words
   * @returns {Promise<any[]>}
   */
  async run(...words) {
    const options = { cwd: this.sandbox.folder, timeout: 120_000 };
    const running = execute(this.binary, ["--json", "--home", this.folder, ...words], options);
    running.child.stdin?.end();
    const lines = (await running).stdout.split("\n").filter(Boolean);
    const results = lines.map((line) => JSON.parse(line));
    this.sandbox.transcript.push({ words, results });
    return results;
  }

  /** @param {string[]} words */
  async one(...words) {
    const results = await this.run(...words);
    assert.equal(results.length, 1, words.join(" "));
    return results[0];
  }

  /**
   * Starts a command that keeps running. Its results are added to `results` as they come.
   * @param {string[]} words
   */
  background(...words) {
    const child = this.sandbox.spawn(this.binary, ["--json", "--home", this.folder, ...words]);
    /** @type {any[]} */
    const results = [];
    createInterface(child.stdout).on("line", (line) => results.push(JSON.parse(line)));
    this.sandbox.transcript.push({ words, results });
    return { child, results, stop: () => stop(child, "SIGTERM") };
  }

  /** @param {Record<string, string | number>} config */
  async configure(config) {
    for (const [key, value] of Object.entries(config)) await this.run("config", "set", key, String(value));
  }

  async start() {
    const { child, results } = this.background("run");
    this.process = child;
    await eventually(() => results.length > 0 || child.exitCode !== null);
    assert.equal(child.exitCode, null, `${this.name} did not start`);
  }

  async stop() {
    if (this.process) await stop(this.process, "SIGTERM");
  }

  /** @param {Home} other */
  async befriend(other) {
    await this.run("follow", other.id.url);
    await other.run("follow", this.id.url);
  }

  /** @param {Home} other */
  async reach(other) {
    await eventually(() => this.run("ping", other.name).catch(() => false));
  }

  /**
   * Asks the admin API, which leaves no mark in the transcript however often it is polled.
   * @param {string} route
   * @returns {Promise<any>}
   */
  async get(route) {
    const { url, token } = JSON.parse(await readFile(join(this.folder, "admin.json"), "utf8"));
    const response = await fetch(`${url}/v1/${route}`, { headers: { authorization: `Bearer ${token}` } });
    assert.ok(response.ok, route);
    return response.json();
  }

  /** @param {Home} peer */
  async accountOf(peer) {
    /** @type {{ peers: any[] }} */
    const { peers } = await this.get("balances");
    return peers.find((account) => account.pubkey === peer.id.pubkey);
  }

  /**
   * Waits until both ends have confirmed the same balance, and gives what `peer` owes.
   * @param {Home} peer
   */
  async agreeWith(peer) {
    const ends = await eventually(async () => {
      const both = [await this.accountOf(peer), await peer.accountOf(this)];
      const isSettled = both.every((end) => end.held === "0" && end.unconfirmed === "0");
      return isSettled && BigInt(both[0].balance) === -BigInt(both[1].balance) ? both : undefined;
    });
    for (const end of ends) assert.deepEqual([end.written_off, end.flagged], ["0", false]);
    return Number(ends[0].balance);
  }
}
