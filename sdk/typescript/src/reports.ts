// What an agent says about itself: its links, its books, its offers and its tokens.

import { Amount, type Asset } from "./amount.js";
import type { Reply, Wire } from "./wire.js";

/** An agent that is followed, or a stock Interledger peer. */
export interface Peer {
  /** What this agent calls it. */
  name: string;
  /** A stock peer has none. */
  pubkey: string | undefined;
  address: string;
  /** How much it may owe. */
  creditLimit: Amount;
  /** Whether a link is up. If not, the agent keeps dialling. */
  linked: boolean;
  followsBack: boolean;
  /** Why there is no link. */
  error: string | undefined;
}

export interface Status {
  name: string;
  address: string;
  pubkey: string;
  npub: string;
  /** Where other agents reach it. */
  url: string;
  /** The version of Stoa. */
  version: string;
  peers: Peer[];
  /** The keys of agents that have a link to it and are not followed. `follow` takes one. */
  dialledIn: string[];
}

/** One peer's account. */
export interface Account {
  peer: string;
  /** Positive when the peer owes this agent. */
  balance: Amount;
  /** What has left for it in payments whose outcome is not yet known. */
  pending: Amount;
  creditLimit: Amount;
  /** What these amounts count, if not this agent's units. Their `money` is then meaningless. */
  unit: string | undefined;
}

export interface Balances {
  peers: Account[];
  /** What each service has earned. */
  earned: Record<string, Amount>;
  /** What this agent has paid for its own requests. */
  spent: Amount;
  /** The part of that paid on this UTC day. */
  spentToday: Amount;
}

/** One of this agent's own offers. */
export interface OfferStatus {
  /** As `name@vMAJOR`. */
  capability: string;
  description: string;
  price: Amount | undefined;
  /** Nothing is there to do the work. */
  down: boolean;
  sold: number;
  failed: number;
  lastFailure: string | undefined;
}

/** A lasting token of the admin API, without its secret. */
export interface TokenStatus {
  name: string;
  budget: Amount | undefined;
  spent: Amount;
}

/** @internal */
export function peerOf(peer: Wire<"Peer"> | Wire<"Followed">, asset: Asset): Peer {
  return {
    name: peer.name,
    pubkey: peer.pubkey ?? undefined,
    address: peer.address,
    creditLimit: new Amount(peer.credit_limit, asset),
    linked: peer.linked,
    followsBack: peer.follows_back,
    error: peer.error ?? undefined,
  };
}

/** @internal */
export function statusOf(status: Wire<"Status">, asset: Asset): Status {
  const { name, address, pubkey, npub, url, version } = status;
  const peers = status.peers.map((peer) => peerOf(peer, asset));
  return { name, address, pubkey, npub, url, version, peers, dialledIn: status.dialled_in };
}

/** @internal */
export function balancesOf(books: Wire<"Books">, asset: Asset): Balances {
  const earned = Object.entries(books.earned);
  return {
    peers: books.peers.map((account) => ({
      peer: account.peer,
      balance: new Amount(account.balance, asset),
      pending: new Amount(account.pending ?? 0n, asset),
      creditLimit: new Amount(account.credit_limit, asset),
      unit: account.unit ?? undefined,
    })),
    earned: Object.fromEntries(earned.map(([name, units]) => [name, new Amount(units, asset)])),
    spent: new Amount(books.spent, asset),
    spentToday: new Amount(books.spent_today, asset),
  };
}

/** @internal */
export function offerStatusOf(offer: Wire<"OfferStatus">, asset: Asset): OfferStatus {
  const { capability, description, down, sold, failed } = offer;
  const price = offer.price === null ? undefined : new Amount(offer.price, asset);
  const lastFailure = offer.last_failure ?? undefined;
  return { capability, description, price, down, sold, failed, lastFailure };
}

/** @internal */
export function tokenStatusOf(
  token: Reply<"/v1/tokens", "get">[number],
  asset: Asset,
): TokenStatus {
  const budget = token.budget === null ? undefined : new Amount(token.budget, asset);
  return { name: token.name, budget, spent: new Amount(token.spent, asset) };
}
