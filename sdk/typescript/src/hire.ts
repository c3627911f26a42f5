// Buying work, at once or as a stream.

import { randomUUID } from "node:crypto";

import { type AmountLike, type Asset, optionalUnits } from "./amount.js";
import type { Connection } from "./connection.js";
import { OutcomeUnknownError, StoppedError, StorageError, errorFrom, messageOf } from "./errors.js";
import { checkWritable, fileOf } from "./files.js";
import { Job } from "./job.js";
import { jsonOf } from "./json.js";
import { withRequestId } from "./purchase.js";
import type { Reply, Wire } from "./wire.js";

/**
 * A string goes as it is, and is never taken for a path. A `JobFile`, a `Uint8Array` or a `Blob`
 * goes as a file. Anything else goes as JSON.
 */
export type HireInput = string | number | boolean | null | object;

export interface StreamOptions {
  /** Whom to hire. By default, the most trusted seller within `max`. */
  seller?: string;
  /** The most to spend, fees included. By default 5,000 units. */
  max?: AmountLike;
  /** Named values for the work, such as `max_tokens`. */
  params?: Readonly<Record<string, string | number | boolean>>;
  /** The same hire with the same id gives the first outcome, charged once. By default a new one. */
  requestId?: string;
  /** Pays for a place at the front of the seller's queue. */
  priority?: boolean;
  /** With human authorization on, the input waits for `stoa approve`. No second seller gets it. */
  confidential?: boolean;
  /** For a seller on the web: the purpose of the identity to log in as. */
  identity?: string;
  /** Gives up waiting. That stops a streamed job, and any other goes on. */
  signal?: AbortSignal;
}

export interface HireOptions extends StreamOptions {
  /** Where to write the result, byte for byte. */
  saveTo?: string | URL;
  /** Lets a result that is no short text come as a file, though its offer declares no type. */
  takesFile?: boolean;
}

/** A job's output as it comes, to be read once. Leaving the loop stops the job. */
export interface JobStream extends AsyncIterable<string> {
  readonly requestId: string;
  /** The job with its cost, also after the loop was left. It reads any output that is unread. */
  job(): Promise<Job>;
}

type Request = Wire<"HireRequest"> & { request_id: string };

/** @internal */
export class Buyer {
  readonly #connection: Connection;
  readonly #asset: Asset;

  constructor(connection: Connection, asset: Asset) {
    this.#connection = connection;
    this.#asset = asset;
  }

  async hire(capability: string, input: HireInput, options: HireOptions): Promise<Job> {
    const { saveTo, signal } = options;
    if (saveTo !== undefined) await checkWritable(saveTo);
    const job = await this.#place(await this.#request(capability, input, options), signal);
    if (saveTo === undefined) return job;
    await job.save(saveTo).catch((cause: unknown) => {
      const hint = `the job is paid for, and job("${job.id}") has its result`;
      throw new StorageError(`${messageOf(cause)}; ${hint}`, { cause });
    });
    return job;
  }

  stream(capability: string, input: HireInput, options: StreamOptions): JobStream {
    const requestId = options.requestId ?? randomUUID();
    const ending: Ending = {};
    const pieces = this.#pieces(capability, input, { ...options, requestId }, ending);
    const job = async () => {
      while (!(await pieces.next()).done);
      if (ending.outcome) return ending.outcome();
      throw new StoppedError("the stream was closed before its job began");
    };
    return { requestId, job, [Symbol.asyncIterator]: () => pieces };
  }

  async *#pieces(capability: string, input: HireInput, options: StreamOptions, ending: Ending) {
    const { signal } = options;
    try {
      const request = await this.#request(capability, input, options);
      // Hanging up stops the job, and its request id then gives the outcome.
      ending.outcome = () => this.#place(request);
      try {
        for await (const line of this.#connection.lines("/v1/hire/stream", request, { signal })) {
          if ("delta" in line) yield line.delta;
          if ("error" in line) throw errorFrom(line.error);
          if ("hired" in line) {
            const job = this.#jobOf(line.hired, request);
            ending.outcome = () => Promise.resolve(job);
            return;
          }
        }
        throw new OutcomeUnknownError("the agent stopped before the job's end");
      } catch (error) {
        throw withRequestId(error, "hire", request.request_id);
      }
    } catch (error) {
      ending.outcome = () => Promise.reject(error as Error);
      throw error;
    }
  }

  async #request(capability: string, input: HireInput, options: HireOptions): Promise<Request> {
    const request: Request = {
      capability,
      agent: options.seller,
      max: optionalUnits("max", options.max, this.#asset),
      params: Object.entries(options.params ?? {}).map(([name, value]) => [name, String(value)]),
      priority: options.priority,
      confidential: options.confidential,
      purpose: options.identity,
      request_id: options.requestId ?? randomUUID(),
      as_file: options.saveTo !== undefined,
      takes_file: options.takesFile,
    };
    const file = fileOf(input);
    if (file === undefined) {
      return { ...request, input: typeof input === "string" ? input : jsonOf("the input", input) };
    }
    const stored = await this.#connection.upload<Reply<"/v1/files", "post">>(
      "/v1/files",
      file.mediaType,
      file,
      options.signal,
    );
    return { ...request, file: stored };
  }

  async #place(request: Request, signal?: AbortSignal): Promise<Job> {
    try {
      return this.#jobOf(await this.#connection.post("/v1/hire", request, { signal }), request);
    } catch (error) {
      throw withRequestId(error, "hire", request.request_id);
    }
  }

  #jobOf({ result, ...hired }: Wire<"Hired">, request: Request): Job {
    if (!result) throw new OutcomeUnknownError("the job is still running");
    return new Job(this.#connection, this.#asset, { ...hired, result }, request.request_id);
  }
}

/** How a stream's job is had, once its loop has ended. */
interface Ending {
  outcome?: () => Promise<Job>;
}
