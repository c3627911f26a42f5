// What is known when a request that may have paid is cut short.

import { NetworkError, NotReachedError, OutcomeUnknownError, StoppedError } from "./errors.js";

/** An agent that stops or loses a link in the middle of a purchase may have paid for it already. */
export function withRequestId(error: unknown, verb: string, requestId: string): unknown {
  const isInDoubt =
    error instanceof OutcomeUnknownError ||
    error instanceof NetworkError ||
    (error instanceof StoppedError && !(error instanceof NotReachedError));
  if (!isInDoubt) return error;
  const hint = `to pick it up without paying twice, ${verb} again with the requestId "${requestId}"`;
  const cause = error.cause ?? error;
  return new OutcomeUnknownError(`${error.message}; ${hint}`, {
    code: error.code,
    cause,
    requestId,
  });
}
