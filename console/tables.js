// The tables. docs/openapi.yaml describes what each is given.

import { brief, byId, cell, clock, detail, html, prose, setText, showTable, verdict } from "./dom.js";
import { assetOf, money, sum } from "./money.js";

const MAX_ROWS = 200;
const LATEST_JOBS = 6;

/** @param {any} peer */
function linkOf(peer) {
  if (!peer) return "not followed";
  if (!peer.linked) return html("span", { class: "bad", title: peer.error ?? "" }, "down");
  return peer.pubkey && !peer.follows_back ? verdict("not returned", false) : verdict("up", true);
}

/** @param {any} account */
function creditOf({ balance = "0", written_off = "0", credit_limit: limit, flagged, unit }) {
  const used = String(sum([balance, written_off]));
  const meter = html("meter", { value: used, max: limit, high: 0.8 * limit, optimum: 0, "aria-label": "Credit used" });
  return flagged ? verdict("flagged", false) : html("span", {}, meter, money(limit, assetOf(unit)));
}

/**
 * @param {any[]} peers
 * @param {any[]} accounts
 */
export function showLinks(peers, accounts) {
  const idOf = (/** @type {any} */ one) => one.pubkey ?? one.name ?? one.peer;
  const [peerBy, accountBy] = [peers, accounts].map((all) => new Map(all.map((one) => [idOf(one), one])));
  const rows = [...new Set([...peerBy.keys(), ...accountBy.keys()])].map((id) => {
    const [peer, account] = [peerBy.get(id), accountBy.get(id)];
    const [name, balance] = [peer?.name ?? account.peer, BigInt(account?.balance ?? 0)];
    const asset = assetOf(account?.unit);
    const debt = balance < 0n ? `we owe ${money(-balance, asset)}` : balance ? `owes us ${money(balance, asset)}` : "even";
    const button = html("button", { id: `unfollow-${id}`, value: id, name, "aria-label": `Unfollow ${name}` }, "Unfollow");
    return [brief(name), linkOf(peer), debt, creditOf(account ?? peer), peer?.pubkey ? button : ""];
  });
  showTable("links", ["Peer", "Link", "Balance", "Credit limit", ""], rows, "This agent follows nobody yet.");
}

/**
 * @param {any[]} packets Each amount is in the unit of its link.
 * @param {any[]} accounts
 */
export function showPackets(packets, accounts) {
  const unitOf = (/** @type {any} */ packet) => accounts.find((account) => account.peer === packet.peer)?.unit;
  const rows = packets.map((packet) => [
    clock(packet.time),
    `${packet.direction === "in" ? "from" : "to"} ${brief(packet.peer)}`,
    brief(packet.to).slice(0, 40),
    money(packet.amount, assetOf(unitOf(packet))),
    verdict(packet.refusal ?? "fulfilled", !packet.refusal),
  ]);
  showTable("packets", ["Time", "Link", "For", "Amount", "Reply"], rows, "None has crossed since this page opened.");
}

/** @param {any[]} routes */
export function showRoutes(routes) {
  const noteOn = (/** @type {any} */ route) => (route.conflict ? "name in conflict" : !route.via ? "down" : route.mutual ? "" : "a follow is not returned");
  const rows = routes.map((route) => [brief(route.address), route.via ?? "–", `${route.hops ?? "–"}`, money(route.fee), verdict(noteOn(route), false)]);
  showTable("routes", ["Address", "Via", "Hops", "Fee", ""], rows, "No routes.");
}

/**
 * What a job brought in or cost, after any refund or change.
 * @param {any} job
 */
function netOf(job) {
  if (job.pending) return cell(money(job.pending), detail("pending", "doubt"));
  if (job.state === "running") return cell(money(job.paid), detail("in escrow"));
  const net = BigInt(job.paid) - BigInt(job.refunded);
  const text = job.side === "sold" && net > 0n ? verdict(`+${money(net)}`, true) : money(job.side === "sold" ? net : -net);
  return cell(text, detail(job.refunded === "0" ? "" : `${money(job.refunded)} back`));
}

/** @param {any[]} jobs */
export function showJobs(jobs) {
  const shown = jobs.toSorted((a, b) => b.time - a.time).slice(0, byId("older").checked ? MAX_ROWS : LATEST_JOBS);
  const rows = shown.map((job) => {
    const work = job.capability ?? `kind ${job.kind}`;
    const party = `${job.side === "sold" ? "sold to" : "bought from"} ${brief(job.agent)}`;
    const hasResult = job.side === "bought" && job.state === "done";
    return [
      cell(html("b", {}, work), detail(party), detail(job.reason ?? "", "bad")),
      clock(job.time),
      netOf(job),
      job.pending ? html("span", { class: "doubt" }, "unknown") : job.state === "failed" ? verdict("failed", false) : job.state,
      hasResult ? html("button", { id: `job-${job.id}`, value: job.id, "aria-label": `Result of ${work}` }, "Result") : "",
    ];
  });
  showTable("jobs", ["Work", "Time", "Net", "State", ""], rows, "No work has been sold or bought yet.");
}

/**
 * @param {any[]} accounts
 * @param {any[]} jobs
 */
export function showPending(accounts, jobs) {
  const waiting = accounts.filter((account) => account.pending);
  const rows = waiting.map((account) => [brief(account.peer), money(account.pending)]);
  showTable("pending", ["Sent by way of", "Amount"], rows, "");
  const works = jobs.filter((job) => job.pending).slice(0, LATEST_JOBS);
  const texts = works.map((job) => `${money(job.pending)} for ${job.capability ?? `kind ${job.kind}`} from ${brief(job.agent)}`);
  setText("pending-jobs", texts.length ? `That includes ${texts.join(", ")}.` : "");
  byId("pending-section").hidden = !waiting.length;
}

/** @param {any[]} channels */
export function showChannels(channels) {
  const rows = channels.slice(0, MAX_ROWS).map((channel) => [
    `${channel.outgoing ? "to" : "from"} ${brief(channel.peer)}`,
    channel.chain,
    ...[channel.deposit, channel.claimed, channel.redeemed].map((units) => money(units)),
    channel.error ? prose(`${channel.state}: ${channel.error}`) : channel.state,
  ]);
  showTable("channels", ["Peer", "Chain", "Deposit", "Claimed", "Redeemed", "State"], rows, "No payment channels.");
}

/**
 * @param {any[]} events
 * @param {Record<string, string>} names
 */
export function showEvents(events, names) {
  const rows = events.map((event) => [clock(event.created_at), brief(names[event.pubkey]), String(event.kind), prose(event.content)]);
  showTable("events", ["Time", "By", "Kind", "Content"], rows, "No events match.");
}
