// Publishing and reading Nostr events.

import { Amount, type AmountLike, type Asset, optionalUnits } from "./amount.js";
import type { Connection } from "./connection.js";
import { StoppedError, errorFrom } from "./errors.js";
import type { Wire } from "./wire.js";

/** A signed event, with its fields as NIP-01 spells them. */
export type NostrEvent = Wire<"Event">;
/** An event for the agent to sign. */
export type Draft = Wire<"Draft">;

/** A NIP-01 filter. An event must meet every condition. */
export type Filter = Pick<
  Wire<"Filter">,
  "ids" | "authors" | "kinds" | "since" | "until" | "limit" | "search"
> & { [tag: `#${string}`]: string[] };

export interface PublishOptions {
  /** The agent that is paid to store it. By default it goes to this agent's own store, free. */
  to?: string;
  /** How many hops it is passed on from there. */
  hops?: number;
  /** The most to spend, fees included. */
  max?: AmountLike;
  signal?: AbortSignal;
}

export interface Receipt {
  /** The event's id. */
  id: string;
  paid: Amount;
  /** The event was already stored there. */
  duplicate: boolean;
}

export interface ReadOptions {
  /** The agent that is paid for its events. By default this agent's own store is read, free. */
  from?: string;
  /** The most to spend, fees included. */
  max?: AmountLike;
  signal?: AbortSignal;
}

export interface SubscribeOptions extends ReadOptions {
  /** Called between the stored events and the new ones. */
  onEndOfStored?: () => void;
}

/** Events as they come, to be read once. Leaving the loop closes the connection. */
export interface Events extends AsyncIterable<NostrEvent> {
  /** What reading has cost so far. */
  readonly paid: Amount;
  /** Reads to the end, which a subscription does not have. */
  toArray(): Promise<NostrEvent[]>;
}

/** @internal */
export async function publish(
  connection: Connection,
  asset: Asset,
  event: string | Draft | NostrEvent,
  { to, hops, max, signal }: PublishOptions,
): Promise<Receipt> {
  const given = typeof event === "string" ? { kind: 1, content: event } : event;
  const content = "sig" in given ? { event: given as NostrEvent } : { draft: given };
  const request = { agent: to, hops, max: optionalUnits("max", max, asset), ...content };
  const { id, paid, duplicate } = await connection.post("/v1/publish", request, { signal });
  return { id, paid: new Amount(paid, asset), duplicate };
}

/** @internal */
export function readEvents(
  connection: Connection,
  asset: Asset,
  path: "/v1/query" | "/v1/subscribe",
  filter: Filter | Filter[],
  { from, max, signal, onEndOfStored }: SubscribeOptions,
): Events {
  let paid = new Amount(0n, asset);

  async function* read() {
    const filters = [filter].flat() as Wire<"Filter">[];
    const request = { agent: from, max: optionalUnits("max", max, asset), filters };
    for await (const line of connection.lines(path, request, { signal, readsOnly: true })) {
      signal?.throwIfAborted();
      if ("event" in line) yield line.event;
      else if ("paid" in line) paid = new Amount(line.paid, asset);
      else if ("end_of_stored" in line) onEndOfStored?.();
      else if ("error" in line) throw errorFrom(line.error);
      else if ("done" in line) return;
    }
    throw new StoppedError("the agent stopped before the last event");
  }

  const events = read();
  return {
    [Symbol.asyncIterator]: () => events,
    get paid() {
      return paid;
    },
    async toArray() {
      const all = [];
      for await (const event of events) all.push(event);
      return all;
    },
  };
}
