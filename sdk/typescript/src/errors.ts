// What can go wrong, as a class for each kind.

import type { Wire } from "./wire.js";

export type ErrorKind = Wire<"ErrorKind"> | "outcome_unknown";

/** Any failure that this package or its agent reports. */
export abstract class StoaError extends Error {
  abstract readonly kind: ErrorKind;
  /** The Interledger code, such as `F99`, if a packet was rejected. */
  readonly code: string | undefined;

  constructor(message: string, options: { code?: string; cause?: unknown } = {}) {
    super(message, options);
    this.name = new.target.name;
    this.code = options.code;
  }
}

/** An argument cannot be used. */
export class InvalidError extends StoaError {
  readonly kind = "invalid";
}

/** The agent cannot be made or started as it is configured, or there is no `stoa` program. */
export class ConfigError extends StoaError {
  readonly kind = "config";
}

/** A file, the home folder or a database in it cannot be used. */
export class StorageError extends StoaError {
  readonly kind = "storage";
}

/** A socket could not be opened, or the other end broke the protocol. */
export class NetworkError extends StoaError {
  readonly kind = "network";
}

/** A name leads to no agent or to several, or nobody is known to sell the capability. */
export class UnknownAgentError extends StoaError {
  readonly kind = "unknown_agent";
}

/** Going on would cost more than `max`, a budget or a limit allows. */
export class OverLimitError extends StoaError {
  readonly kind = "over_limit";
}

/** This agent, another, or a hop between them said no. A job that failed ends in this too. */
export class RefusedError extends StoaError {
  readonly kind = "refused";
}

/** A person must allow it with `stoa approve`, and has not. */
export class NeedsApprovalError extends StoaError {
  readonly kind = "needs_approval";
}

/** The agent has stopped, or is not running. */
export class StoppedError extends StoaError {
  readonly kind = "stopped";
}

/** The request never left, so it certainly did nothing. */
export class NotReachedError extends StoppedError {
  override readonly name = "StoppedError";
}

/** The request has left, and may have been carried out and paid for. */
export class OutcomeUnknownError extends StoaError {
  readonly kind = "outcome_unknown";
  /** Of a hire. The same hire with this `requestId` picks it up, and is charged once. */
  readonly requestId: string | undefined;

  constructor(
    message: string,
    options: { code?: string; cause?: unknown; requestId?: string } = {},
  ) {
    super(message, options);
    this.requestId = options.requestId;
  }
}

/** For an offer's handler to throw when the input is at fault. The buyer reads the message. */
export class BadInputError extends Error {
  override readonly name = "BadInputError";
}

/** For an offer's handler to throw when it cannot do the work. The buyer reads the message. */
export class JobFailedError extends Error {
  override readonly name = "JobFailedError";
}

const CLASSES = {
  invalid: InvalidError,
  config: ConfigError,
  storage: StorageError,
  network: NetworkError,
  unknown_agent: UnknownAgentError,
  over_limit: OverLimitError,
  refused: RefusedError,
  needs_approval: NeedsApprovalError,
  stopped: StoppedError,
} satisfies Record<Wire<"ErrorKind">, unknown>;

/** A payment timed out on its way, and may yet be fulfilled. */
const TIMED_OUT = "R00";

export function errorFrom({ kind, message, code }: Wire<"Error">): StoaError {
  if (code === TIMED_OUT) return new OutcomeUnknownError(message, { code });
  // A later agent may have kinds that this package does not know.
  const Class = Object.hasOwn(CLASSES, kind) ? CLASSES[kind] : RefusedError;
  return new Class(message, { code: code ?? undefined });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Whether it is an error of the operating system with one of these codes. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && "code" in error && codes.includes(String(error.code));
}
