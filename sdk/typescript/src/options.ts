// Refuses an option that is not known. JavaScript would pass over a misspelt `requestId` or
// `budget` in silence, and the caller would then pay twice, or without a limit.

import { InvalidError } from "./errors.js";
import type { PublishOptions, ReadOptions, SubscribeOptions } from "./events.js";
import type { Search } from "./find.js";
import type { HireOptions, StreamOptions } from "./hire.js";
import type { OpenOptions, StartOptions } from "./home.js";
import type { OfferOptions } from "./offer.js";
import type { FetchOptions } from "./web.js";

type Names<Options> = readonly (keyof Options & string)[];

export const START: Names<StartOptions> = ["binary", "config"];
export const OPEN: Names<OpenOptions> = [...START, "name"];
export const PUBLISH: Names<PublishOptions> = ["to", "hops", "max", "signal"];
export const READ: Names<ReadOptions> = ["from", "max", "signal"];
export const SUBSCRIBE: Names<SubscribeOptions> = [...READ, "onEndOfStored"];
export const STREAM: Names<StreamOptions> = [
  "seller",
  "max",
  "params",
  "requestId",
  "priority",
  "confidential",
  "identity",
  "signal",
];
export const HIRE: Names<HireOptions> = [...STREAM, "saveTo", "takesFile"];
export const FETCH: Names<FetchOptions> = ["data", "max", "requestId", "signal"];
export const SEARCH: Names<Search> = [
  "words",
  "capability",
  "seller",
  "tags",
  "maxPrice",
  "minTrust",
  "maxInputBytes",
  "dataRetention",
  "modelLogsInputs",
  "sortBy",
  "includeConflicts",
  "limit",
  "signal",
];
export const OFFER: Names<OfferOptions> = [
  "price",
  "description",
  "input",
  "output",
  "outputType",
  "stream",
  "version",
  "examples",
  "tags",
  "pricing",
  "per",
  "cap",
  "period",
  "timeLimit",
  "parallel",
  "maxInputBytes",
  "maxOutputBytes",
  "onError",
];

/** Gives the options back, if each is one of those named. */
export function known<Options extends object>(options: Options, names: readonly string[]): Options {
  // A caller in JavaScript can pass anything.
  const given: unknown = options;
  if (typeof given !== "object" || given === null) {
    throw new InvalidError(`the options are an object, with any of ${names.join(", ")}`);
  }
  const stranger = Object.keys(options).find((name) => !names.includes(name));
  if (stranger === undefined) return options;
  throw new InvalidError(`there is no option "${stranger}"; there are ${names.join(", ")}`);
}
