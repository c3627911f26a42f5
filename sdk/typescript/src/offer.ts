// What a function is sold as: the terms of its offer, and the types of its handler.

import type { StandardJSONSchemaV1 } from "@standard-schema/spec";

import { type AmountLike, type Asset, optionalUnits, unitsOf } from "./amount.js";
import { InvalidError } from "./errors.js";
import type { FileLike, JobFile } from "./files.js";
import { type LibrarySchema, type Schema, schemaText } from "./schema.js";
import type { Wire } from "./wire.js";

export interface OfferOptions<
  Input extends Schema | "file" | undefined = Schema | "file" | undefined,
  Output extends Schema | "file" | undefined = Schema | "file" | undefined,
> {
  /** What one job costs, unless `pricing` says otherwise. 0 is free. */
  price: AmountLike;
  /** What it does, in the words that a buyer would search for. */
  description: string;
  /** What the handler is given: a schema's value, or a `"file"`. By default a text. */
  input?: Input;
  /** What the handler gives: a schema's value, or a `"file"`. By default a text. */
  output?: Output;
  /** The media type of a result that is a file. By default `application/octet-stream`. */
  outputType?: string;
  /** Whether buyers may read a text as it comes. By default, if the handler is a generator. */
  stream?: boolean;
  /** `MAJOR.MINOR`. By default `1.0`. */
  version?: string;
  tags?: string[];
  /** Up to 20 requests that it fits, in a buyer's words. Searches find it better by them. */
  examples?: string[];
  /** What `price` buys. By default one request. */
  pricing?: "per_request" | "per_second" | "subscription";
  /** How many seconds `price` buys, with `per_second`. */
  per?: number;
  /** The most that one metered job costs. */
  cap?: AmountLike;
  /** How long a subscription lasts, such as `30d`. */
  period?: string;
  /** How long one job may run, such as `10m`. By default `60s`. */
  timeLimit?: string;
  /** How many jobs may run at once. By default 4. */
  parallel?: number;
  /** By default 1 MiB. Only a file can be larger. */
  maxInputBytes?: number;
  /** By default 1 MiB. Only a file can be larger. */
  maxOutputBytes?: number;
  /** Told of a handler's exceptions, and of why the offer ended. By default `console.error`. */
  onError?: (error: unknown) => void;
}

/** What a handler is told about its job. */
export interface JobContext {
  /** As both agents list it. A job that a crash cut off runs again with the same id. */
  readonly id: string;
  /** The buyer's public key. */
  readonly payer: string;
  readonly params: Readonly<Record<string, string>>;
  /** Aborted when nobody wants the job any more: stopped, out of time, or cut off. */
  readonly signal: AbortSignal;
}

type Pieces<T> = AsyncIterable<T> | Generator<T>;

type Given<Input> = Input extends undefined
  ? string
  : Input extends "file"
    ? JobFile
    : Input extends LibrarySchema
      ? StandardJSONSchemaV1.InferOutput<Input>
      : unknown;

type Returned<Output> = Output extends undefined
  ? string | Pieces<string>
  : Output extends "file"
    ? FileLike | Pieces<Uint8Array>
    : Output extends LibrarySchema
      ? StandardJSONSchemaV1.InferInput<Output>
      : unknown;

/** Does one job. Its types follow the offer's `input` and `output`. */
export type Handler<Input = undefined, Output = undefined> = (
  input: Given<Input>,
  job: JobContext,
) => Returned<Output> | Promise<Returned<Output>>;

/** A function that is on sale. */
export interface Offer extends AsyncDisposable {
  /** As `name@vMAJOR`. */
  readonly capability: string;
  /** Resolves once it takes no more jobs: it was closed, withdrawn or replaced. */
  readonly closed: Promise<void>;
  /** Takes no more jobs, and aborts those under way. The offer shows as down until it is back. */
  close(): Promise<void>;
}

/** A command's offer has this schema too, so either can stand in for the other. */
const TEXT = JSON.stringify({ type: "string" });

/** @internal */
export function termsOf(
  name: string,
  options: OfferOptions,
  handler: unknown,
  asset: Asset,
): Wire<"Offer"> {
  if (typeof handler !== "function") throw new InvalidError("an offer's handler is a function");
  const { input, output, outputType } = options;
  if (outputType !== undefined && output !== "file") {
    throw new InvalidError('outputType: it goes with output: "file"');
  }
  const isGenerator = Object.prototype.toString.call(handler).endsWith("GeneratorFunction]");
  const stream = options.stream ?? (isGenerator && output !== "file");
  if (stream && output !== undefined) {
    throw new InvalidError("a stream is of text, so its offer has no `output`");
  }
  const price = unitsOf("price", options.price, asset);
  return {
    name,
    description: options.description,
    price,
    pricing: options.pricing ?? (price === "0" ? "free" : "per_request"),
    input_schema: schemaFor("input", input),
    output_schema: schemaFor("output", output),
    output_type: output === "file" ? (outputType ?? "application/octet-stream") : undefined,
    stream,
    version: options.version,
    tags: options.tags,
    examples: options.examples,
    per: options.per,
    cap: optionalUnits("cap", options.cap, asset),
    period: options.period,
    time_limit: options.timeLimit,
    parallel: options.parallel,
    max_input_bytes: options.maxInputBytes,
    max_output_bytes: options.maxOutputBytes,
  };
}

function schemaFor(side: "input" | "output", schema: Schema | "file" | undefined) {
  if (schema === undefined) return TEXT;
  return schema === "file" ? undefined : schemaText(side, schema);
}
