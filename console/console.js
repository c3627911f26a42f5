// Keeps the page current, and takes its forms.

import { ask, lines, logIn } from "./api.js";
import { amount, byId } from "./dom.js";
import { refreshEarnings } from "./earnings.js";
import { drawGraph, fly } from "./graph.js";
import { showChannels, showEvents, showJobs, showLinks, showPackets, showRoutes } from "./tables.js";

const REFRESH_MS = 1500;
const PACKETS_SHOWN = 11;
const EVENTS_ASKED = 20;

const rest = () => new Promise((resolve) => setTimeout(resolve, REFRESH_MS));

/** @param {unknown} error */
const messageOf = (error) => (error instanceof Error ? error.message : String(error));

async function refresh() {
  const [status, books, graph, jobs, channels] = await Promise.all(["status", "balances", "graph", "jobs", "channels"].map((route) => ask(route)));
  document.title = `${status.name} · Stoa`;
  const texts = {
    name: status.name,
    identity: `${status.address} at ${status.url}`,
    earned: amount(Object.values(books.earned).reduce((sum, units) => sum + BigInt(units), 0n)),
    spent: amount(books.spent_today),
    reach: String(status.agents),
    "graph-note": `${status.agents >= graph.agents.length ? `The nearest ${graph.agents.length - 1}. ` : ""}A dashed follow is not returned. A red link is down.`,
  };
  for (const [id, text] of Object.entries(texts)) if (byId(id).textContent !== text) byId(id).textContent = text;
  drawGraph(graph.agents, status.peers);
  showLinks(status.peers, books.peers);
  showRoutes(graph.routes);
  showJobs(jobs);
  showChannels(channels);
}

/** @param {() => Promise<void>} work */
async function keepDoing(work) {
  for (; ; await rest()) {
    if (document.hidden) continue;
    const trouble = await work().then(() => "", messageOf);
    if (byId("trouble").textContent !== trouble) byId("trouble").textContent = trouble;
  }
}

async function watchPackets() {
  /** @type {any[]} */
  let latest = [];
  let frame = 0;
  showPackets(latest);
  for (; ; await rest()) {
    try {
      for await (const packet of lines("packets")) {
        if (byId("pause").checked || (packet.amount === "0" && !byId("free").checked)) continue;
        latest = [packet, ...latest.slice(0, PACKETS_SHOWN - 1)];
        fly(packet);
        cancelAnimationFrame(frame);
        frame = requestAnimationFrame(() => showPackets(latest));
      }
    } catch {
      // The next refresh says why.
    }
  }
}

/**
 * Runs one piece of work at a time for a form, so that a double click does not pay twice.
 * @param {string} id
 * @param {() => Promise<string>} work
 */
async function report(id, work) {
  const output = /** @type {HTMLOutputElement} */ (byId(id).querySelector("output"));
  if (output.ariaBusy) return;
  [output.ariaBusy, output.className, output.value] = ["true", "", "Working… (it may be waiting for `stoa approve`)"];
  [output.className, output.value] = await work().then((text) => ["", text], (error) => ["bad", messageOf(error)]);
  output.ariaBusy = null;
}

/** @param {string} id */
function fieldsOf(id) {
  return Object.fromEntries([...byId(id).querySelectorAll("input")].map((input) => [input.name, input.value.trim()]));
}

async function follow() {
  const { url, credit } = fieldsOf("follow");
  const followed = await ask("follow", { url, credit: credit || null });
  await refresh();
  const caveat = !followed.linked ? " There is no link yet." : followed.follows_back ? "" : " It does not follow back yet, so it cannot be paid.";
  return `Following ${followed.name}, which may owe ${amount(followed.credit_limit)}.${caveat}`;
}

async function query() {
  const { agent, kinds, words, max } = fieldsOf("query");
  const typed = { kinds: kinds.match(/\d+/g)?.map(Number), search: words || undefined };
  const filter = { limit: EVENTS_ASKED, ...(words.startsWith("{") ? JSON.parse(words) : typed) };
  const events = [];
  let [paid, error] = ["0", ""];
  for await (const line of lines("query", { agent: agent || null, max, filters: [filter] })) {
    if (line.event) events.push(line.event);
    [paid, error] = [line.paid ?? paid, line.error?.message ?? error];
  }
  showEvents(events, await ask("names", events.map((event) => event.pubkey)));
  const receipt = `${events.length} ${events.length === 1 ? "event" : "events"}, for ${amount(paid)}.`;
  if (error) throw new Error(`${error}. ${receipt}`);
  return receipt;
}

/** @param {Event} click */
function unfollow({ target }) {
  if (!(target instanceof HTMLButtonElement) || !confirm(`Unfollow ${target.name}? Its credit ends, and any debt stays.`)) return;
  report("follow", async () => {
    await ask("unfollow", { name: target.value });
    await refresh();
    byId("links-title").focus();
    return `Unfollowed ${target.name}.`;
  });
}

for (const [id, work] of Object.entries({ follow, query })) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    report(id, work);
  });
}
byId("links").addEventListener("click", unfollow);
byId("span").addEventListener("change", refreshEarnings);
addEventListener("hashchange", () => location.reload());

logIn().then(
  () => Promise.all([keepDoing(refresh), keepDoing(refreshEarnings), watchPackets(), report("query", query)]),
  (error) => (byId("trouble").textContent = messageOf(error)),
);
