// Keeps the page current, and takes its forms.

import { ask, lines, logIn } from "./api.js";
import { byId, fieldsOf, messageOf, onButton, onSubmit, report, setText } from "./dom.js";
import { refreshEarnings } from "./earnings.js";
import { drawGraph, fly } from "./graph.js";
import { refreshInvites, showDialledIn } from "./invites.js";
import { openMarket, refreshListing } from "./market.js";
import { money, readAmount, sum, useAsset } from "./money.js";
import { refreshOffers } from "./offers.js";
import { showChannels, showEvents, showJobs, showLinks, showPackets, showPending, showRoutes } from "./tables.js";

const REFRESH_MS = 1500;
const LISTING_REFRESH_MS = 10_000;
const PACKETS_SHOWN = 11;
const EVENTS_ASKED = 20;
const QUERY_LIMIT = 100n;

const rest = (ms = REFRESH_MS) => new Promise((resolve) => setTimeout(resolve, ms));

/** @type {Map<unknown, string>} Why each kind of refresh last failed. */
const troubles = new Map();
/** @type {any[]} */
let accounts = [];

async function refresh() {
  const [status, books, graph, jobs, channels] = await Promise.all(["status", "balances", "graph", "jobs", "channels"].map((route) => ask(route)));
  document.title = `${status.name} · Stoa`;
  const texts = {
    name: status.name,
    identity: `${status.address} at ${status.url}`,
    earned: money(sum(Object.values(books.earned))),
    spent: money(books.spent_today),
    reach: String(status.agents),
    "graph-note": `${status.agents >= graph.agents.length ? `The nearest ${graph.agents.length - 1}. ` : ""}A dashed follow is not returned. A red link is down.`,
  };
  for (const [id, text] of Object.entries(texts)) setText(id, text);
  accounts = books.peers;
  drawGraph(graph.agents, status.peers);
  showLinks(status.peers, accounts);
  showRoutes(graph.routes);
  showJobs(jobs);
  showPending(accounts, jobs);
  showChannels(channels);
  showDialledIn(status.dialled_in);
}

/** @param {() => Promise<void>} work */
async function keepDoing(work, everyMs = REFRESH_MS) {
  for (; ; await rest(everyMs)) {
    while (document.hidden) await rest();
    await work().then(
      () => troubles.delete(work),
      (error) => troubles.set(work, messageOf(error)),
    );
    setText("trouble", [...new Set(troubles.values())].join(" "));
  }
}

async function watchPackets() {
  /** @type {any[]} */
  let latest = [];
  let frame = 0;
  showPackets(latest, accounts);
  for (; ; await rest()) {
    try {
      for await (const packet of lines("packets")) {
        if (byId("pause").checked || (packet.amount === "0" && !byId("free").checked)) continue;
        latest = [packet, ...latest.slice(0, PACKETS_SHOWN - 1)];
        fly(packet);
        cancelAnimationFrame(frame);
        frame = requestAnimationFrame(() => showPackets(latest, accounts));
      }
    } catch {
      // The next refresh says why.
    }
  }
}

async function follow() {
  const { url, credit } = fieldsOf("follow");
  const followed = await ask("follow", { url, credit: credit ? String(readAmount(credit)) : null });
  await refresh();
  const caveat = !followed.linked ? " There is no link yet." : followed.follows_back ? "" : " It does not follow back yet, so it cannot be paid.";
  return `Following ${followed.name}, which may owe ${money(followed.credit_limit)}.${caveat}`;
}

async function query() {
  const { agent, kinds, words, max } = fieldsOf("query");
  const typed = { kinds: kinds.match(/\d+/g)?.map(Number), search: words || undefined };
  const filter = { limit: EVENTS_ASKED, ...(words.startsWith("{") ? JSON.parse(words) : typed) };
  const events = [];
  let [paid, error] = ["0", ""];
  for await (const line of lines("query", { agent: agent || null, max: String(readAmount(max)), filters: [filter] })) {
    if (line.event) events.push(line.event);
    [paid, error] = [line.paid ?? paid, line.error?.message ?? error];
  }
  showEvents(events, await ask("names", events.map((event) => event.pubkey)));
  const receipt = `${events.length} ${events.length === 1 ? "event" : "events"}, for ${money(paid)}.`;
  if (error) throw new Error(`${error}. ${receipt}`);
  return receipt;
}

/** @param {HTMLButtonElement} button */
function unfollow({ name, value: key }) {
  if (!confirm(`Unfollow ${name}? Its credit ends, and any debt stays.`)) return;
  report("follow", async () => {
    await ask("unfollow", { name: key });
    await refresh();
    byId("links-title").focus();
    return `Unfollowed ${name}.`;
  });
}

async function start() {
  await logIn();
  const [{ asset }, status] = await Promise.all([ask("budget"), ask("status")]);
  useAsset(asset);
  byId("query-max").defaultValue = money(QUERY_LIMIT);
  openMarket(status.pubkey);
  for (const work of [refresh, refreshOffers, refreshInvites, refreshEarnings]) keepDoing(work);
  keepDoing(refreshListing, LISTING_REFRESH_MS);
  watchPackets();
  report("query", query);
}

onSubmit("follow", () => report("follow", follow));
onSubmit("query", () => report("query", query));
onButton("links", unfollow);
// These are buttons and not links, because the address's fragment is for the ticket.
onButton("jump", ({ value }) => {
  byId(value).focus({ preventScroll: true });
  byId(value).scrollIntoView();
});
byId("span").addEventListener("change", refreshEarnings);
byId("older").addEventListener("change", async () => showJobs(await ask("jobs")));
addEventListener("hashchange", () => location.reload());

start().catch((error) => setText("trouble", messageOf(error)));
