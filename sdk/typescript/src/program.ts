// Running the `stoa` program: one command, or an agent that lives as long as this process.

import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { once } from "node:events";
import { Socket } from "node:net";

import { ConfigError, hasCode, messageOf } from "./errors.js";

/** How much of the end of standard error is kept, to say why a run failed. */
const LOG_CHARACTERS = 8192;
/** An agent gives its packets ten seconds to finish. */
const STOP_MS = 30_000;

/** One run of the program. */
export class Run {
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #exitCode: Promise<number | null>;
  readonly #hasPrinted: Promise<true>;
  #log = "";

  constructor(binary: string | undefined, home: string, words: string[]) {
    const program = binary ?? (process.env.STOA || "stoa");
    // In a process group of its own, so that Ctrl-C leaves this program time to finish with it.
    const options = { detached: true, windowsHide: true };
    this.#child = spawn(program, ["--home", home, "--json", ...words], options);
    this.#child.stdin.on("error", () => undefined);
    this.#child.stderr.setEncoding("utf8").on("data", (text: string) => {
      this.#log = (this.#log + text).slice(-LOG_CHARACTERS);
    });
    this.#hasPrinted = new Promise((resolve) => this.#child.stdout.on("data", () => resolve(true)));
    this.#exitCode = once(this.#child, "close").then(
      ([code]) => code as number | null,
      (cause: unknown) => {
        throw notRunnable(program, cause);
      },
    );
  }

  /** Waits for a command's end, and gives what it noted on standard error. */
  async finish(): Promise<string> {
    this.#child.stdin.end();
    if ((await this.#exitCode) !== 0) throw this.#failure();
    return this.#log.trim();
  }

  /** Waits for an agent to print who it is. From then on it does not keep this process alive. */
  async ready(): Promise<void> {
    if ((await Promise.race([this.#hasPrinted, this.#exitCode])) !== true) throw this.#failure();
    const { stdin, stdout, stderr } = this.#child;
    for (const pipe of [stdin, stdout, stderr]) if (pipe instanceof Socket) pipe.unref();
    this.#child.unref();
  }

  /** Stops an agent gracefully, by closing its standard input. */
  async stop(): Promise<void> {
    const timer = setTimeout(() => this.kill(), STOP_MS);
    this.#child.stdin.end();
    await this.#exitCode;
    clearTimeout(timer);
  }

  kill(): void {
    this.#child.kill("SIGKILL");
  }

  #failure(): ConfigError {
    const { exitCode, signalCode } = this.#child;
    const cause = /^error: (.*)/ms.exec(this.#log)?.[1] ?? this.#log;
    return new ConfigError(cause.trim() || `stoa ended with ${String(signalCode ?? exitCode)}`);
  }
}

function notRunnable(program: string, cause: unknown): ConfigError {
  const why = hasCode(cause, "ENOENT") ? "it was not found" : messageOf(cause);
  return new ConfigError(
    `cannot run the stoa program "${program}": ${why}; give its path in the option \`binary\` or ` +
      "the environment variable STOA, or put it on PATH",
    { cause },
  );
}
