// Doing one job for a buyer: the handler's input, its output, and what the buyer is told.

import type { Connection } from "./connection.js";
import { BadInputError, InvalidError, JobFailedError, RefusedError } from "./errors.js";
import { JobFile, fileOf } from "./files.js";
import { jsonOf } from "./json.js";
import type { JobContext, OfferOptions } from "./offer.js";
import { parseWith } from "./schema.js";
import type { Body, Wire } from "./wire.js";

export type GivenJob = Wire<"Assignment">;

/** What all the jobs of one offer share. */
export interface Seller {
  connection: Connection;
  options: OfferOptions;
  handler: (input: unknown, job: JobContext) => unknown;
  report: (error: unknown) => void;
}

type Ending = Body<"/v1/work/finish">;

const MAX_TEXT_BYTES = 1024 * 1024;
const MAX_REASON_CHARACTERS = 1000;

/** Never rejects. A failure goes to the buyer, and to the seller's `onError`. */
export async function doJob(seller: Seller, job: GivenJob, signal: AbortSignal): Promise<void> {
  const finish = (ending: Ending) => seller.connection.post("/v1/work/finish", ending, { signal });
  try {
    const { job_id: id, payer, params } = job;
    const input = await inputOf(seller, job, signal);
    const result = await seller.handler(input, { id, payer, params, signal });
    const output = await outputOf(seller, job, result, signal);
    await finish({ id: job.id, output }).catch(ignoreIfGone);
  } catch (error) {
    if (signal.aborted) return;
    const isOnPurpose = error instanceof BadInputError || error instanceof JobFailedError;
    // Any other exception's text may hold the seller's secrets.
    const reason = isOnPurpose ? shortened(error.message) : "the seller's function failed";
    const ending = error instanceof BadInputError ? { invalid: reason } : { failed: reason };
    if (!isOnPurpose) seller.report(error);
    // If this cannot be said either, the connection is lost, which fails the job too.
    await finish({ id: job.id, ...ending }).catch(() => undefined);
  }
}

async function inputOf({ connection, options }: Seller, job: GivenJob, signal: AbortSignal) {
  if (options.input !== "file") {
    const parsed = await parseWith(options.input, job.input);
    if ("fault" in parsed) throw new BadInputError(parsed.fault);
    return parsed.value;
  }
  if (!job.file) return JobFile.fromBytes(Buffer.from(String(job.input)), "text/plain");
  const read = () => connection.download(`/v1/work/${job.id}/file`, signal);
  return new JobFile(read, job.file.media_type, job.file.size);
}

async function outputOf(seller: Seller, job: GivenJob, result: unknown, signal: AbortSignal) {
  const { output } = seller.options;
  if (output === "file") return sendFile(seller, job, result, signal);
  if (output === undefined) {
    if (typeof result === "string") return result;
    if (hasPieces(result)) return sendText(seller, job, result, signal);
    throw new InvalidError(
      `the handler gave ${typeof result} and no text, so it needs an \`output\``,
    );
  }
  const parsed = await parseWith(output, result);
  if ("fault" in parsed) throw new InvalidError(`the output does not fit: ${parsed.fault}`);
  return JSON.parse(jsonOf("the output", parsed.value)) as unknown;
}

async function sendFile(seller: Seller, job: GivenJob, result: unknown, signal: AbortSignal) {
  const { outputType = "application/octet-stream" } = seller.options;
  const file = fileOf(result, outputType);
  const chunks = file ?? result;
  if (!hasPieces(chunks)) throw new InvalidError(`the handler gave ${typeof result} and no file`);
  const path = `/v1/work/${job.id}/file`;
  const bytes = chunks as AsyncIterable<Uint8Array>;
  await seller.connection.upload(path, file?.mediaType ?? outputType, bytes, signal);
  return null;
}

/** Passes each piece on as it comes, and gives them all. Leaving the loop ends the generator. */
async function sendText(seller: Seller, job: GivenJob, pieces: Pieces, signal: AbortSignal) {
  const maxBytes = Math.min(seller.options.maxOutputBytes ?? MAX_TEXT_BYTES, MAX_TEXT_BYTES);
  let whole = "";
  let unsent = "";
  let bytes = 0;
  for await (const piece of pieces) {
    signal.throwIfAborted();
    if (typeof piece !== "string") throw new InvalidError("the handler yielded something not text");
    unsent += piece;
    // Half of a surrogate pair is no Unicode, so it waits for the other half.
    const text = unsent.replace(/[\ud800-\udbff]$/, "");
    unsent = unsent.slice(text.length);
    whole += text;
    bytes += Buffer.byteLength(text);
    if (job.is_streamed && text) {
      const emitting = seller.connection.post("/v1/work/emit", { id: job.id, text }, { signal });
      const isGone = await emitting.then(() => false, ignoreIfGone);
      if (isGone) break;
    }
    if (bytes > maxBytes) throw new JobFailedError(`the output is over ${maxBytes} bytes`);
  }
  return whole + unsent;
}

type Pieces = AsyncIterable<unknown> | Generator;

function hasPieces(value: unknown): value is Pieces {
  if (typeof value !== "object" || value === null) return false;
  return Symbol.asyncIterator in value || (Symbol.iterator in value && "next" in value);
}

/** The agent refuses word of a job that has ended, and its cancel may still be on the way. */
function ignoreIfGone(error: unknown): true {
  if (error instanceof RefusedError) return true;
  throw error;
}

function shortened(reason: string): string {
  // The trip through UTF-8 mends a surrogate pair that was cut in two.
  return Buffer.from(reason.slice(0, MAX_REASON_CHARACTERS)).toString();
}
