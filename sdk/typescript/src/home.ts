// An agent's home folder: making it, configuring it, and finding or starting its agent.

import { existsSync, readFileSync, rmSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { homedir, tmpdir } from "node:os";
import { basename, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { Amount } from "./amount.js";
import { type Access, Connection } from "./connection.js";
import { InvalidError, NotReachedError, StorageError, hasCode } from "./errors.js";
import { Run } from "./program.js";

/** Keys of `stoa.toml`, with dots (`{ "limits.rate": 5 }`) or nested (`{ limits: { rate: 5 } }`). */
export interface Config {
  readonly [key: string]:
    string | number | bigint | boolean | Amount | readonly string[] | Config | undefined;
}

export interface StartOptions {
  /** The path of the `stoa` program. By default the variable `STOA` gives it, or else `PATH`. */
  binary?: string;
  /** Written to `stoa.toml`, as by `stoa config set`. */
  config?: Config;
}

export interface OpenOptions extends StartOptions {
  /** The agent's name, if it has to be made. By default it is the folder's. */
  name?: string;
}

/** An agent that is running. */
export interface Running {
  locate: () => Access;
  /** Stops it if it was started here, and deletes it if it is temporary. */
  release: () => Promise<void>;
}

const ANY_LOOPBACK_PORT = "127.0.0.1:0";
/** For whatever now has the port that a killed agent left in admin.json. */
const PROBE_MS = 10_000;
const MAKING_MS = 500;

export async function openHome(path: string, options: OpenOptions): Promise<Running> {
  if (!path) throw new InvalidError("the path of the agent's home folder is empty");
  const home = resolve(path.replace(/^~(?=$|[/\\])/, () => homedir()));
  const locate = () => readAccess(home);
  const attached = { locate, release: () => Promise.resolve() };

  await prepare(home, options);
  if (await answers(locate)) return attached;
  const run = new Run(options.binary, home, ["run", "--until-stdin-closes"]);
  try {
    await run.ready();
    return { locate, release: () => run.stop() };
  } catch (error) {
    // Another program may have started it in the meantime.
    if (await answers(locate)) return attached;
    throw error;
  }
}

export async function temporaryHome(name: string, options: StartOptions): Promise<Running> {
  const home = await mkdtemp(join(tmpdir(), "stoa-"));
  if (temporaryHomes.size === 0) process.once("exit", removeTemporaryHomes);
  temporaryHomes.add(home);
  const remove = async () => {
    await rm(home, { recursive: true, force: true });
    temporaryHomes.delete(home);
    if (temporaryHomes.size === 0) process.off("exit", removeTemporaryHomes);
  };
  try {
    const { locate, release } = await openHome(home, { ...options, name });
    return { locate, release: () => release().finally(remove) };
  } catch (error) {
    await remove();
    throw error;
  }
}

/** Each holds a secret key, so it goes even if the program ends without closing its agent. */
const temporaryHomes = new Set<string>();

function removeTemporaryHomes(): void {
  for (const home of temporaryHomes) rmSync(home, { recursive: true, force: true, maxRetries: 3 });
}

/** Makes the agent if there is none, and writes the keys. */
async function prepare(home: string, { binary, config = {}, name }: OpenOptions): Promise<void> {
  const stoa = (...words: string[]) => new Run(binary, home, words).finish();
  const keys = new Map(flatten(config));
  const isMade = () => existsSync(join(home, "stoa.toml"));
  if (!isMade()) {
    const ownName =
      name ??
      basename(home)
        .replace(/^\./, "")
        .replace(/[^\w~-]/g, "-");
    try {
      await stoa("init", `--listen=${keys.get("listen") ?? ANY_LOOPBACK_PORT}`, "--", ownName);
    } catch (error) {
      // Another program may be making it at this very moment.
      await sleep(MAKING_MS);
      if (!isMade()) throw error;
    }
  }
  // `init` picks a port for 0 and keeps it, so that others find the agent there after a restart.
  if (keys.get("listen")?.endsWith(":0")) keys.delete("listen");
  // Not through the environment, where a misspelt limit would be ignored.
  for (const [key, value] of keys) {
    const note = await stoa("config", "set", "--", key, value);
    if (note) process.emitWarning(`${key}: ${note}`, "StoaWarning");
  }
}

function* flatten(config: Config, prefix = ""): Generator<[string, string]> {
  for (const [name, value] of Object.entries(config)) {
    if (value === undefined) continue;
    if (typeof value !== "object" || value instanceof Amount) yield [prefix + name, String(value)];
    else if (Array.isArray(value)) yield [prefix + name, JSON.stringify(value)];
    else yield* flatten(value as Config, `${prefix}${name}.`);
  }
}

function readAccess(home: string): Access {
  const path = join(home, "admin.json");
  try {
    return JSON.parse(readFileSync(path, "utf8")) as Access;
  } catch (cause) {
    if (hasCode(cause, "ENOENT")) throw new NotReachedError(`the agent in ${home} is not running`);
    // A syntax error would quote the token.
    if (cause instanceof SyntaxError) throw new StorageError(`${path} is damaged`);
    throw new StorageError(`cannot read ${path}`, { cause });
  }
}

async function answers(locate: () => Access): Promise<boolean> {
  const connection = new Connection(locate);
  try {
    return "asset" in (await connection.get("/v1/budget", AbortSignal.timeout(PROBE_MS)));
  } catch {
    return false;
  } finally {
    connection.close();
  }
}
