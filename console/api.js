// The admin API. The address's ticket buys the token, which this tab then keeps.

export async function logIn() {
  const ticket = location.hash.slice(1);
  history.replaceState(null, "", "/");
  if (ticket) sessionStorage.token = (await (await send("/session", { ticket })).json()).token;
  if (!sessionStorage.token) throw new Error("Run `stoa console` for an address that logs in.");
}

/**
 * @param {string} path
 * @param {unknown} [body]
 */
async function send(path, body) {
  const headers = { authorization: `Bearer ${sessionStorage.token}`, "content-type": "application/json" };
  const response = await fetch(path, body === undefined ? { headers } : { method: "POST", headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The agent does not answer. If it has restarted, run `stoa console` again.");
  });
  if (response.ok) return response;
  const text = await response.text();
  throw new Error(text.startsWith("{") ? JSON.parse(text).message : text);
}

/** @type {(route: string, body?: unknown) => Promise<any>} */
export const ask = async (route, body) => (await send(`/v1/${route}`, body)).json();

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
