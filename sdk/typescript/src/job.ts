// Jobs as a buyer gets them back, and as the agent lists them.

import { Amount, type Asset } from "./amount.js";
import type { Connection } from "./connection.js";
import { InvalidError } from "./errors.js";
import type { NostrEvent } from "./events.js";
import { JobFile } from "./files.js";
import type { Wire } from "./wire.js";

/** What a job gave: a text, or a file. */
export class JobResult {
  /** The result if it is a file. Read it while the agent is open. */
  readonly file: JobFile | undefined;
  /** The job was stopped before its end, and this is its output so far. */
  readonly stopped: boolean;
  /** The result as its seller signed it. */
  readonly event: NostrEvent;

  /** @internal */
  constructor(connection: Connection, event: NostrEvent) {
    const tag = (name: string) => event.tags.find(([first]) => first === name);
    const [, sha256 = "", size, mediaType = ""] = tag("output_file") ?? [];
    const read = () => connection.download(`/v1/files/${sha256}`);
    // A stranger wrote the tag, and the hash goes into a path of the admin API.
    const isFile = /^[0-9a-f]{64}$/.test(sha256);
    this.file = isFile ? new JobFile(read, mediaType, Number(size)) : undefined;
    this.stopped = tag("stopped") !== undefined;
    this.event = event;
  }

  /** The result's text. It throws if the result is a file. */
  get output(): string {
    if (this.file === undefined) return this.event.content;
    throw new InvalidError(
      `the result is a file of the type ${this.file.mediaType}; use \`file\` or \`save(path)\``,
    );
  }

  /** The value of a text that is JSON, as from an offer with an output schema. */
  json(): unknown {
    const text = this.output;
    try {
      return JSON.parse(text);
    } catch (cause) {
      throw new InvalidError("the result is not JSON; `output` has its text", { cause });
    }
  }

  /** Writes the file or the text to disk, whole or not at all. */
  save(path: string | URL): Promise<void> {
    return (this.file ?? JobFile.fromBytes(Buffer.from(this.output))).save(path);
  }
}

/** A job that was hired and paid for. */
export class Job extends JobResult {
  readonly id: string;
  /** The same hire with this id gives this job again, free. */
  readonly requestId: string;
  /** What this agent calls the seller. */
  readonly seller: string;
  /** What it cost, fees included. */
  readonly paid: Amount;
  /** What was paid in beyond that, and is now prepaid credit at the seller. */
  readonly change: Amount;
  /** The sellers that failed before this one did the work. */
  readonly tried: { seller: string; reason: string; spent: Amount }[];

  /** @internal */
  constructor(
    connection: Connection,
    asset: Asset,
    hired: Wire<"Hired"> & { result: NostrEvent },
    requestId: string,
  ) {
    super(connection, hired.result);
    this.id = hired.id;
    this.requestId = requestId;
    this.seller = hired.provider;
    this.paid = new Amount(hired.paid, asset);
    this.change = new Amount(hired.change, asset);
    this.tried = (hired.tried ?? []).map(({ provider, reason, spent }) => {
      return { seller: provider, reason, spent: new Amount(spent, asset) };
    });
  }
}

/** A job that this agent bought or sold. */
export interface JobStatus {
  id: string;
  side: Wire<"Side">;
  /** What this agent calls the other one. */
  agent: string;
  /** As `name@vMAJOR`. */
  capability: string | undefined;
  state: Wire<"JobState">;
  startedAt: Date;
  /** What was paid in. */
  paid: Amount;
  /** What has left in a payment whose outcome is not yet known. */
  pending: Amount;
  /** What went back to the buyer's prepaid credit. */
  refunded: Amount;
  /** Why it has no result. */
  reason: string | undefined;
  /** Only from `Agent.job`, and only while it is kept. */
  result: JobResult | undefined;
}

/** @internal */
export function jobStatusOf(connection: Connection, asset: Asset, job: Wire<"Job">): JobStatus {
  return {
    id: job.id,
    side: job.side,
    agent: job.agent,
    capability: job.capability ?? undefined,
    state: job.state,
    startedAt: new Date(job.time * 1000),
    paid: new Amount(job.paid, asset),
    pending: new Amount(job.pending ?? 0n, asset),
    refunded: new Amount(job.refunded, asset),
    reason: job.reason ?? undefined,
    result: job.result ? new JobResult(connection, job.result) : undefined,
  };
}
