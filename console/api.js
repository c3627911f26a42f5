// The admin API. The address's ticket buys the token, which this tab then keeps.

/** The kinds of error by which the agent says that it did not do what was asked. */
const REFUSALS = ["invalid", "unknown_agent", "over_limit", "refused", "needs_approval"];

/** An error from the agent, or the lack of an answer. */
export class AgentError extends Error {
  /** @param {{ kind: string, message: string, code?: string }} error */
  constructor({ kind, message, code }) {
    super(message);
    /** The request may have been carried out, and paid for. */
    this.isOutcomeUnknown = code === "R00" || !REFUSALS.includes(kind);
  }
}

export async function logIn() {
  const ticket = location.hash.slice(1);
  history.replaceState(null, "", "/");
  if (ticket) sessionStorage.token = (await (await send("/session", { ticket })).json()).token;
  if (!sessionStorage.token) throw new Error("Run `stoa console` for an address that logs in.");
}

/** @returns {never} */
function noAnswer() {
  throw new AgentError({ kind: "network", message: "The agent does not answer. If it has restarted, run `stoa console` again." });
}

/**
 * @param {string} path
 * @param {unknown} [body]
 * @param {AbortSignal} [signal]
 */
async function send(path, body, signal) {
  const headers = { authorization: `Bearer ${sessionStorage.token}`, "content-type": "application/json" };
  const request = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(path, { ...request, headers, signal }).catch(noAnswer);
  if (response.ok) return response;
  const text = await response.text().catch(noAnswer);
  throw new AgentError(text.startsWith("{") ? JSON.parse(text) : { kind: response.status < 500 ? "invalid" : "network", message: text });
}

/** @type {(route: string, body?: unknown, signal?: AbortSignal) => Promise<any>} */
export const ask = async (route, body, signal) => (await send(`/v1/${route}`, body, signal)).json().catch(noAnswer);

/**
 * Gives each line of a stream.
 * @param {string} route
 * @param {unknown} [body]
 * @returns {AsyncGenerator<any>}
 */
export async function* lines(route, body) {
  const reader = (await send(`/v1/${route}`, body)).body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let unread = "", chunk; reader && !(chunk = await reader.read()).done; ) {
    const whole = (unread + chunk.value).split("\n");
    unread = whole.pop() ?? "";
    yield* whole.map((line) => JSON.parse(line));
  }
}
