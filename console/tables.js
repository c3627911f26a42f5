// The tables. docs/openapi.yaml describes what each is given.

import { amount, brief, clock, html, showTable } from "./dom.js";

const MAX_ROWS = 200;
const MAX_TEXT_CHARS = 4000;

/** @type {(text: string, isGood: boolean) => HTMLElement} */
const verdict = (text, isGood) => html("span", { class: isGood ? "good" : "bad" }, text);

/** @param {string} text */
const prose = (text) => html("span", { class: "prose" }, text.length > MAX_TEXT_CHARS ? `${text.slice(0, MAX_TEXT_CHARS)}…` : text);

/** @param {any} peer */
function linkOf(peer) {
  if (!peer) return "not followed";
  if (!peer.linked) return html("span", { class: "bad", title: peer.error ?? "" }, "down");
  return peer.pubkey && !peer.follows_back ? verdict("not returned", false) : verdict("up", true);
}

/** @param {any} account */
function creditOf({ balance = "0", written_off = "0", credit_limit: limit, flagged }) {
  const used = Math.max(0, Number(balance) + Number(written_off));
  const meter = html("meter", { value: used, max: limit, high: 0.8 * limit, optimum: 0, "aria-label": "Credit used" });
  return flagged ? verdict("flagged", false) : html("span", {}, meter, amount(limit));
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
    const debt = balance < 0n ? `we owe ${amount(-balance)}` : balance ? `owes us ${amount(balance)}` : "even";
    const button = html("button", { id: `unfollow-${id}`, value: id, name, "aria-label": `Unfollow ${name}` }, "Unfollow");
    const standing = [debt, account?.unit, account?.pending && `(${amount(account.pending)} pending)`].filter(Boolean).join(" ");
    return [brief(name), linkOf(peer), standing, creditOf(account ?? peer), peer?.pubkey ? button : ""];
  });
  showTable("links", ["Peer", "Link", "Balance", "Credit limit", ""], rows, "This agent follows nobody yet.");
}

/** @param {any[]} packets */
export function showPackets(packets) {
  const rows = packets.map((packet) => [
    clock(packet.time),
    `${packet.direction === "in" ? "from" : "to"} ${brief(packet.peer)}`,
    brief(packet.to).slice(0, 40),
    amount(packet.amount),
    verdict(packet.refusal ?? "fulfilled", !packet.refusal),
  ]);
  showTable("packets", ["Time", "Link", "For", "Amount", "Reply"], rows, "None has crossed since this page opened.");
}

/** @param {any[]} routes */
export function showRoutes(routes) {
  const noteOn = (/** @type {any} */ route) => (route.conflict ? "name in conflict" : !route.via ? "down" : route.mutual ? "" : "a follow is not returned");
  const rows = routes.map((route) => [brief(route.address), route.via ?? "–", `${route.hops ?? "–"}`, amount(route.fee), verdict(noteOn(route), false)]);
  showTable("routes", ["Address", "Via", "Hops", "Fee", ""], rows, "No routes.");
}

/** @param {any[]} jobs */
export function showJobs(jobs) {
  const rows = jobs.toSorted((a, b) => b.time - a.time).slice(0, MAX_ROWS).map((job) => [
    clock(job.time),
    `${job.side === "sold" ? "for" : "by"} ${brief(job.agent)}`,
    job.capability ?? `kind ${job.kind}`,
    job.pending ? `${amount(job.pending)} pending` : amount(BigInt(job.paid) - BigInt(job.refunded)),
    job.reason ? prose(`${job.state}: ${job.reason}`) : job.state,
  ]);
  showTable("jobs", ["Time", "Agent", "Work", "Cost", "State"], rows, "No jobs.");
}

/** @param {any[]} channels */
export function showChannels(channels) {
  const rows = channels.slice(0, MAX_ROWS).map((channel) => [
    `${channel.outgoing ? "to" : "from"} ${brief(channel.peer)}`,
    channel.chain,
    ...[channel.deposit, channel.claimed, channel.redeemed].map(amount),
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
