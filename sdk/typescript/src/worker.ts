// The connection on which an offer's jobs come, kept up through restarts of its agent.

import { setTimeout as sleep } from "node:timers/promises";

import { StoppedError, errorFrom } from "./errors.js";
import type { Offer } from "./offer.js";
import type { Wire } from "./wire.js";
import { type Seller, doJob } from "./work.js";

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

export class Worker implements Offer {
  capability = "";
  readonly closed: Promise<void>;
  /** Resolves when the offer is first published, and rejects if it is refused. */
  readonly published: Promise<void>;
  readonly #seller: Seller;
  readonly #terms: Wire<"Offer">;
  readonly #closing = new AbortController();

  constructor(seller: Seller, terms: Wire<"Offer">) {
    this.#seller = seller;
    this.#terms = terms;
    let closed = Promise.resolve();
    this.published = new Promise((resolve, reject) => {
      closed = this.#serve(resolve).catch(reject);
    });
    this.closed = closed;
  }

  close(): Promise<void> {
    this.#closing.abort(new StoppedError("the offer has been closed"));
    return this.closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Rejects only if the offer was never published. */
  async #serve(onPublished: () => void): Promise<void> {
    const { signal } = this.#closing;
    let retryMs = FIRST_RETRY_MS;
    for (;;) {
      try {
        const ending = await this.#takeJobs((capability) => {
          this.capability = capability;
          retryMs = FIRST_RETRY_MS;
          onPublished();
        });
        if (!this.capability) throw errorFrom(ending);
        // Withdrawing or replacing an offer is somebody's wish, and no fault.
        if (ending.kind !== "stopped") return;
      } catch (error) {
        if (!this.capability) throw error;
        if (signal.aborted) return;
        if (!(error instanceof StoppedError)) {
          this.#seller.report(error);
          return;
        }
      }
      await sleep(retryMs, undefined, { signal }).catch(() => undefined);
      retryMs = Math.min(retryMs * 2, LONGEST_RETRY_MS);
    }
  }

  /** Serves one connection, and gives the agent's last word on it. */
  async #takeJobs(onReady: (capability: string) => void): Promise<Wire<"Error">> {
    // The agent gives no more at once than the offer's `parallel`.
    const jobs = new Map<string, AbortController>();
    const options = { signal: this.#closing.signal, readsOnly: true };
    try {
      for await (const line of this.#seller.connection.lines("/v1/work", this.#terms, options)) {
        if ("job" in line) {
          const { id } = line.job;
          const cancelling = new AbortController();
          jobs.set(id, cancelling);
          void doJob(this.#seller, line.job, cancelling.signal).finally(() => jobs.delete(id));
        } else if ("cancel" in line) jobs.get(line.cancel)?.abort();
        else if ("ready" in line) onReady(line.ready);
        else if ("error" in line) return line.error;
      }
      throw new StoppedError("the agent has stopped");
    } finally {
      for (const cancelling of jobs.values()) cancelling.abort();
    }
  }
}
