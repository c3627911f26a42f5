// Buying from sellers on the web, who do not run Stoa.

import { randomUUID } from "node:crypto";

import { Amount, type AmountLike, type Asset, optionalUnits } from "./amount.js";
import type { Connection } from "./connection.js";
import { jsonOf } from "./json.js";
import { withRequestId } from "./purchase.js";

export interface FetchOptions {
  /** Makes the request a POST of JSON. A string is sent as it is. */
  data?: unknown;
  /** The most to pay by x402. Without it, nothing is paid. */
  max?: AmountLike;
  /** The same fetch with the same id gives the first answer, charged once. By default a new one. */
  requestId?: string;
  signal?: AbortSignal;
}

/** What a URL answered. A status of failure is not thrown. */
export interface WebResponse {
  status: number;
  text: string;
  paid: Amount;
  /** Signed for a request that then failed. It counts as spent until it has expired unused. */
  authorized: Amount;
  /** What a 402 asks, if the request had no `max` and this agent could pay it. */
  price: Amount | undefined;
}

/** What a domain lists, and searches now find. */
export interface Discovery {
  agents: number;
  a2aSkills: number;
  x402Resources: number;
  /** Why anything was left out. */
  problems: string[];
}

/** @internal */
export async function fetchUrl(
  connection: Connection,
  asset: Asset,
  url: string | URL,
  { data, signal, ...options }: FetchOptions,
): Promise<WebResponse> {
  const max = optionalUnits("max", options.max, asset);
  const requestId = max === undefined ? undefined : (options.requestId ?? randomUUID());
  const body = data === undefined || typeof data === "string" ? data : jsonOf("data", data);
  const request = { url: String(url), body, max, request_id: requestId };
  const reply = await connection.post("/v1/fetch", request, { signal }).catch((error: unknown) => {
    throw requestId === undefined ? error : withRequestId(error, "fetch", requestId);
  });
  return {
    status: reply.status,
    text: reply.body,
    paid: new Amount(reply.paid ?? "0", asset),
    authorized: new Amount(reply.authorized ?? "0", asset),
    price: reply.price ? new Amount(reply.price, asset) : undefined,
  };
}

/** @internal */
export async function discover(connection: Connection, domain: string | URL): Promise<Discovery> {
  const found = await connection.post(
    "/v1/discover",
    { name: String(domain) },
    { readsOnly: true },
  );
  return {
    agents: found.agents,
    a2aSkills: found.a2a_skills ?? 0,
    x402Resources: found.x402_resources ?? 0,
    problems: found.cut_off ? [...found.problems, found.cut_off] : found.problems,
  };
}
