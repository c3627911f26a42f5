// A user's value as JSON text.

import { InvalidError, messageOf } from "./errors.js";

/** Refuses what `JSON.stringify` would silently turn into `null` or `{}`. */
export function jsonOf(what: string, value: unknown): string {
  try {
    const text = JSON.stringify(value, refuseLosses) as string | undefined;
    if (text === undefined) throw new TypeError(`it is ${typeof value}`);
    return text;
  } catch (cause) {
    throw new InvalidError(`${what} cannot be written as JSON: ${messageOf(cause)}`, { cause });
  }
}

function refuseLosses(_key: string, value: unknown): unknown {
  if (typeof value === "number" && !Number.isFinite(value)) throw new TypeError(`it has ${value}`);
  if (typeof value !== "object" || value === null) return value;
  const isOpaque =
    value instanceof Map ||
    value instanceof Set ||
    value instanceof Promise ||
    value instanceof Blob ||
    Symbol.asyncIterator in value;
  if (isOpaque) throw new TypeError(`it has a ${value.constructor.name}`);
  return value;
}
