// Searching for offers.

import { Amount, type AmountLike, type Asset, optionalUnits } from "./amount.js";
import type { Connection } from "./connection.js";
import type { Wire } from "./wire.js";

/** A result meets every condition. */
export interface Search {
  /** What is wanted, in plain words. */
  words?: string;
  /** A name or its first levels, with or without `@vMAJOR`. */
  capability?: string;
  /** Only this seller's offers. */
  seller?: string;
  tags?: string[];
  maxPrice?: AmountLike;
  /** From 0 to 1. */
  minTrust?: number;
  /** It declares that it takes an input of this many bytes. */
  maxInputBytes?: number;
  /** It declares that it keeps data no longer than this. */
  dataRetention?: Wire<"DataRetention">;
  /** It declares this of whether its model keeps inputs. */
  modelLogsInputs?: boolean;
  sortBy?: Wire<"SortBy">;
  /** Also those whose schemas differ from what the name means. */
  includeConflicts?: boolean;
  /** By default 50, and at most 200. */
  limit?: number;
  signal?: AbortSignal;
}

/** An offer that was found. Its seller wrote the names, the description and the descriptor. */
export interface Found {
  /** The capability's name, for `hire`. */
  name: string;
  version: string;
  description: string;
  /** What this agent calls the seller. */
  seller: string;
  /** The seller's public key. */
  pubkey: string;
  /** The most that one job costs, without the path's fee, if it is in this agent's asset. */
  price: Amount | undefined;
  /** This agent's trust in the seller, from 0 to 1. */
  trust: number;
  /** The seller cannot be reached, or says that the work cannot be done now. */
  down: boolean;
  /** How it is called, if its seller runs no Stoa. All of it is then the seller's own word. */
  via: Wire<"Via"> | undefined;
  /** Doubts about it. */
  flags: Wire<"Flag">[];
  /** All that the seller declares, such as `input_schema`. */
  descriptor: Record<string, unknown>;
}

export interface Findings {
  /** Best first. */
  results: Found[];
  /** The best of what does not match, which fill the answer up to `limit`, or else to five. */
  nearest: Found[];
  /** Why the search was not all that was asked for, as when it went by keyword. */
  note: string | undefined;
}

/** @internal */
export async function find(connection: Connection, asset: Asset, asked: Search): Promise<Findings> {
  const search: Wire<"Search"> = {
    q: asked.words,
    cap: asked.capability,
    tags: asked.tags,
    max_price: optionalUnits("maxPrice", asked.maxPrice, asset),
    min_trust: asked.minTrust,
    max_input_bytes: asked.maxInputBytes,
    data_retention: asked.dataRetention,
    model_logs_inputs: asked.modelLogsInputs,
    sort_by: asked.sortBy,
    include_conflicts: asked.includeConflicts,
    limit: asked.limit,
  };
  const options = { signal: asked.signal, readsOnly: true };
  const findings = await connection.post("/v1/find", { search, provider: asked.seller }, options);
  return {
    results: findings.results.map((found) => foundOf(found, asset)),
    nearest: findings.nearest.map((found) => foundOf(found, asset)),
    note: findings.note ?? undefined,
  };
}

function foundOf(found: Wire<"Found">, asset: Asset): Found {
  const { description } = found.metadata;
  return {
    name: found.name,
    version: found.version,
    description: typeof description === "string" ? description : "",
    seller: found.provider,
    pubkey: found.provider_agent_id,
    price: found.price === null ? undefined : new Amount(found.price, asset),
    trust: found.trust_score,
    down: found.down ?? false,
    via: found.via ?? undefined,
    flags: found.flags,
    descriptor: found.metadata,
  };
}
