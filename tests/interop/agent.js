// Runs the `stoa` command that the environment variable STOA names.

import { execFile, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

const STOA = process.env.STOA ?? "stoa";
const PATIENCE_MS = 90_000;

/**
 * Waits until `read` gives something other than false or undefined, and gives that.
 * @template T
 * @param {() => T | Promise<T>} read
 */
export async function eventually(read) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(20)) {
    const found = await read();
    if (found) return found;
  }
  throw new Error(`it never came true: ${read}`);
}

/**
 * Runs a program in this folder with the Python that STOA_ANP_PYTHON names, and gives what it printed.
 * @param {string[]} words
 */
export async function python(...words) {
  const { stdout } = await promisify(execFile)(process.env.STOA_ANP_PYTHON ?? "python3", words, { cwd: new URL(".", import.meta.url) });
  return stdout.trim();
}

export class Agent {
  /** @type {{ name: string, address: string, pubkey: string, url: string }} */
  id = { name: "", address: "", pubkey: "", url: "" };

  /** @param {string} home */
  constructor(home) {
    this.home = home;
  }

  /**
   * Starts a new agent, which stops when the test ends.
   * @param {{ after: (cleanUp: () => unknown) => void }} test
   * @param {string} name
   * @param {Record<string, string | number>} config
   */
  static async start(test, name, config = {}) {
    const agent = new Agent(await mkdtemp(join(tmpdir(), "stoa-")));
    await agent.run("init", name);
    const cluster = process.env.STOA_TEST_TIGERBEETLE;
    const ledger = cluster ? { "ledger.backend": "tigerbeetle", "ledger.addresses": cluster } : {};
    for (const [key, value] of Object.entries({ listen: "127.0.0.1:0", ...ledger, ...config })) {
      await agent.run("config", "set", key, String(value));
    }
    const child = spawn(STOA, ["run", "--json", "--home", agent.home], {
      stdio: ["ignore", "pipe", "inherit"],
      env: { STOA_LOG: "error", ...process.env },
    });
    const exited = once(child, "exit");
    test.after(async () => {
      child.kill();
      await exited;
      await rm(agent.home, { recursive: true });
    });
    const [line] = await Promise.race([once(child.stdout, "data"), exited]);
    agent.id = JSON.parse(String(line));
    return agent;
  }

  /**
   * @param {string[]} words
   * @returns {Promise<any[]>} The results.
   */
  async run(...words) {
    const { stdout } = await promisify(execFile)(STOA, ["--json", "--home", this.home, ...words]);
    return stdout.split("\n").filter(Boolean).map((line) => JSON.parse(line));
  }

  get webUrl() {
    return this.id.url.replace("ws", "http");
  }

  /**
   * The URL with which ilp-plugin-btp logs in.
   * @param {string} token
   */
  btpUrl(token) {
    return `btp+${this.id.url.replace("://", `://:${token}@`)}/btp`;
  }

  /** @returns {Promise<any>} Everything that the admin API says of the books. */
  async books() {
    const { url, token } = JSON.parse(await readFile(join(this.home, "admin.json"), "utf8"));
    return (await fetch(`${url}/v1/balances`, { headers: { authorization: `Bearer ${token}` } })).json();
  }

  /** @param {string} peer */
  async owed(peer) {
    return Number((await this.run("balances")).find((account) => account.peer === peer).balance);
  }
}

/** A port on loopback that is free now, below those that the system hands out. */
export async function freePort() {
  for (;;) {
    const [server, port] = [createServer(), randomInt(10_000, 32_000)];
    try {
      await once(server.listen(port, "127.0.0.1"), "listening");
      await once(server.close(), "close");
      return port;
    } catch {
      // It is taken.
    }
  }
}
