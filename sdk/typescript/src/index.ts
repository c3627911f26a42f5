// The package's whole public interface.

/// <reference lib="esnext.disposable" preserve="true" />

export { Agent, type InviteOptions } from "./agent.js";
export type { Amount, AmountLike, Asset } from "./amount.js";
export {
  BadInputError,
  ConfigError,
  type ErrorKind,
  InvalidError,
  JobFailedError,
  NeedsApprovalError,
  NetworkError,
  OutcomeUnknownError,
  OverLimitError,
  RefusedError,
  StoaError,
  StoppedError,
  StorageError,
  UnknownAgentError,
} from "./errors.js";
export type {
  Draft,
  Events,
  Filter,
  NostrEvent,
  PublishOptions,
  ReadOptions,
  Receipt,
  SubscribeOptions,
} from "./events.js";
export { type FileLike, JobFile } from "./files.js";
export type { Findings, Found, Search } from "./find.js";
export type { HireInput, HireOptions, JobStream, StreamOptions } from "./hire.js";
export type { Config, OpenOptions, StartOptions } from "./home.js";
export type { Job, JobResult, JobStatus } from "./job.js";
export type { Handler, JobContext, Offer, OfferOptions } from "./offer.js";
export type { Account, Balances, OfferStatus, Peer, Status, TokenStatus } from "./reports.js";
export type { JsonSchema, LibrarySchema, Schema } from "./schema.js";
export type { Tool } from "./tools.js";
export type { Discovery, FetchOptions, WebResponse } from "./web.js";
