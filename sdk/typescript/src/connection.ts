// HTTP to an agent's admin API.
//
// This uses node:http and not fetch, which gives up on a reply or a body that is quiet for 300
// seconds. A long job and a subscription are quiet for longer.

import { once } from "node:events";
import http from "node:http";
import { text as textOf } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";

import {
  InvalidError,
  NetworkError,
  NotReachedError,
  OutcomeUnknownError,
  RefusedError,
  StoaError,
  StoppedError,
  errorFrom,
  hasCode,
  messageOf,
} from "./errors.js";
import type { Body, GetPath, LinesPath, PostPath, Reply, Wire } from "./wire.js";

/** Where an admin API is, and what opens it. */
export interface Access {
  url: string;
  token: string;
}

export interface CallOptions {
  signal?: AbortSignal;
  /** The request changes nothing, so a reply that is lost leaves nothing in doubt. */
  readsOnly?: boolean;
}

interface Call extends CallOptions {
  path: string;
  body?: string | AsyncIterable<Uint8Array>;
  mediaType?: string;
}

/** The agent closes a connection that is idle for ten seconds. Active ones have no time limit. */
const IDLE_MS = 5000;
/** Well above the largest event or job. */
const MAX_LINE_CHARACTERS = 16 * 1024 * 1024;

export class Connection {
  /** It is asked for each request, since an agent that restarts has a new URL and token. */
  readonly locate: () => Access;
  readonly #pool = new http.Agent({ keepAlive: true, timeout: IDLE_MS });
  readonly #requests = new Set<http.ClientRequest>();
  #isClosed = false;

  constructor(locate: () => Access) {
    this.locate = locate;
  }

  get<P extends GetPath>(path: P, signal?: AbortSignal): Promise<Reply<P, "get">> {
    return this.#json({ path, signal, readsOnly: true });
  }

  post<P extends PostPath>(path: P, body: Body<P>, options?: CallOptions) {
    return this.#json<Reply<P, "post">>({ path, body: JSON.stringify(body), ...options });
  }

  /** A reply of JSON lines. Leaving the loop hangs up. */
  async *lines<P extends LinesPath>(path: P, body: Body<P>, options?: CallOptions) {
    const decoder = new TextDecoder();
    let unread = "";
    for await (const chunk of this.#reply({ path, body: JSON.stringify(body), ...options })) {
      const [first = "", ...others] = decoder.decode(chunk, { stream: true }).split("\n");
      const lines = [unread + first, ...others];
      unread = lines.pop() ?? "";
      if (unread.length > MAX_LINE_CHARACTERS) {
        throw new NetworkError("the agent sent a line that is too long");
      }
      for (const line of lines) yield parse(line) as Reply<P, "post">;
    }
  }

  /** The agent drops a file that nothing uses, so a lost upload leaves nothing in doubt. */
  async upload<T>(
    path: string,
    mediaType: string,
    chunks: AsyncIterable<Uint8Array>,
    signal?: AbortSignal,
  ) {
    // A fault of the source breaks the request off, and must not pass for a fault of the agent.
    let sourceError: unknown;
    async function* body() {
      try {
        yield* chunks;
      } catch (error) {
        sourceError = error;
        throw error;
      }
    }
    try {
      return await this.#json<T>({ path, mediaType, body: body(), signal, readsOnly: true });
    } catch (error) {
      throw sourceError ?? error;
    }
  }

  download(path: string, signal?: AbortSignal): AsyncIterable<Uint8Array> {
    return this.#reply({ path, signal, readsOnly: true });
  }

  /** Ends the requests that are under way, and refuses later ones. */
  close(): void {
    this.#isClosed = true;
    for (const request of this.#requests) request.destroy();
    this.#pool.destroy();
  }

  async #json<T>(call: Call): Promise<T> {
    const chunks = [];
    for await (const chunk of this.#reply(call)) chunks.push(chunk);
    return parse(Buffer.concat(chunks).toString()) as T;
  }

  /** The body of a reply that is a success. */
  async *#reply(call: Call): AsyncGenerator<Uint8Array, void, undefined> {
    call.signal?.throwIfAborted();
    const progress = { hasLeft: false };
    try {
      const response = await this.#send(call, progress);
      if (response.statusCode !== 200)
        throw refusal(response.statusCode ?? 0, await textOf(response));
      yield* response as AsyncIterable<Buffer>;
    } catch (cause) {
      // A second try that finds no agent says nothing about the first.
      const hidesFirstTry = cause instanceof NotReachedError && progress.hasLeft;
      if (cause instanceof StoaError && !hidesFirstTry) throw cause;
      throw this.#loss(call, progress.hasLeft, cause);
    }
  }

  async #send(call: Call, progress: { hasLeft: boolean }): Promise<http.IncomingMessage> {
    const { path, body, mediaType = "application/json", signal } = call;
    const isUpload = typeof body === "object";
    for (;;) {
      if (this.#isClosed) throw new NotReachedError("this Agent has been closed");
      const { url, token } = this.locate();
      const request = http.request(new URL(path, url), {
        method: body === undefined ? "GET" : "POST",
        headers: { authorization: `Bearer ${token}`, "content-type": mediaType },
        // An upload cannot be sent twice, so it never takes a connection that may be stale.
        agent: isUpload ? false : this.#pool,
      });
      this.#watch(request, progress, signal);
      try {
        const responding = once(request, "response") as Promise<[http.IncomingMessage]>;
        if (isUpload) return (await Promise.race([responding, sendAll(body, request)]))[0];
        request.end(body);
        return (await responding)[0];
      } catch (error) {
        // While a handler keeps the event loop busy, the agent can close an idle connection unseen.
        const wasStale = request.reusedSocket && hasCode(error, "ECONNRESET", "EPIPE");
        if (!wasStale || signal?.aborted) throw error;
      }
    }
  }

  /** Notes when a request can have reached the agent, and ends it on an abort or a close. */
  #watch(request: http.ClientRequest, progress: { hasLeft: boolean }, signal?: AbortSignal): void {
    const abort = () => request.destroy();
    signal?.addEventListener("abort", abort);
    this.#requests.add(request);
    request.once("close", () => {
      signal?.removeEventListener("abort", abort);
      this.#requests.delete(request);
    });
    // An error after the reply has begun reaches the reader of its body.
    request.on("error", () => undefined);
    request.once("socket", (socket) => {
      if (socket.connecting) socket.once("connect", () => (progress.hasLeft = true));
      else progress.hasLeft = true;
    });
  }

  #loss({ signal, readsOnly }: Call, hasLeft: boolean, cause: unknown): unknown {
    const isInDoubt = hasLeft && !readsOnly;
    if (signal?.aborted) {
      if (!isInDoubt) return signal.reason;
      return new OutcomeUnknownError("aborted, and it may go on", { cause: signal.reason });
    }
    const what = hasLeft ? "lost touch with the agent" : "cannot reach the agent";
    const message = this.#isClosed ? "this Agent has been closed" : `${what}: ${messageOf(cause)}`;
    if (!hasLeft) return new NotReachedError(message, { cause });
    return new (isInDoubt ? OutcomeUnknownError : StoppedError)(message, { cause });
  }
}

/** Fails if the chunks cannot be read or sent, and otherwise leaves it to the reply. */
async function sendAll(
  chunks: AsyncIterable<Uint8Array>,
  request: http.ClientRequest,
): Promise<never> {
  await pipeline(chunks, request);
  return new Promise<never>(() => undefined);
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new NetworkError("the reply is not JSON, so this is no agent's admin API");
  }
}

function refusal(status: number, text: string): StoaError {
  try {
    const error = JSON.parse(text) as Partial<Wire<"Error">>;
    if (error.kind && error.message) return errorFrom(error as Wire<"Error">);
  } catch {
    // A request that the agent cannot read is answered in plain text.
  }
  if ([400, 413, 415, 422].includes(status)) return new InvalidError(text);
  const hint = status === 404 ? "; it may be older than this package, or no admin API" : "";
  return new RefusedError(`the agent answered with status ${status}${hint}`);
}
