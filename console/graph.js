// The follow graph as rings around this agent, one for each hop, with packets on its own links.

import { brief, byId, show, svg } from "./dom.js";

/** @typedef {{ pubkey: string, name: string, hops: number, follows: string[] }} Agent */
/** @typedef {{ name: string, pubkey: string | null, linked: boolean }} Peer */

const [REACH_X, REACH_Y] = [225, 115];
const MAX_LABELS = 24;
const MAX_IN_FLIGHT = 40;
const [picture, flights] = [svg("g"), svg("g")];
byId("graph").append(picture, flights);

/** @type {Map<string, { x: number, y: number }>} By key, or by a stock peer's name. */
let places = new Map();

/**
 * Each ring is in the order of the agents that lead to it, so few lines cross.
 * @param {Agent[]} agents
 */
function arrange(agents) {
  const rings = [...new Set(agents.map((agent) => agent.hops))].sort((a, b) => a - b);
  /** @type {Map<string, number>} */
  const angles = new Map();
  places = new Map();
  for (const [depth, hops] of rings.entries()) {
    const lead = (/** @type {Agent} */ agent) =>
      angles.get(agents.find((near) => near.hops < hops && near.follows.includes(agent.pubkey))?.pubkey ?? "") ?? 0;
    const ring = agents.filter((agent) => agent.hops === hops).sort((a, b) => lead(a) - lead(b) || a.name.localeCompare(b.name));
    const [first, share] = [depth === 1 ? Math.PI * 1.1 : lead(ring[0]) + 0.3, depth / Math.max(1, rings.length - 1)];
    for (const [at, agent] of ring.entries()) {
      const angle = first + (2 * Math.PI * at) / ring.length;
      angles.set(agent.pubkey, angle);
      places.set(agent.pubkey, { x: REACH_X * share * Math.cos(angle), y: REACH_Y * share * Math.sin(angle) });
    }
  }
}

/**
 * @param {Agent[]} nearest This agent first.
 * @param {Peer[]} peers
 */
export function drawGraph(nearest, peers) {
  const stock = peers.filter((peer) => !peer.pubkey).slice(0, MAX_LABELS);
  const own = { ...nearest[0], follows: [...nearest[0].follows, ...stock.map((peer) => peer.name)] };
  const agents = [own, ...nearest.slice(1), ...stock.map(({ name }) => ({ pubkey: name, name, hops: 1, follows: [own.pubkey] }))];
  arrange(agents);
  const at = (/** @type {Agent} */ agent) => places.get(agent.pubkey) ?? { x: 0, y: 0 };
  const edges = agents.flatMap((one, index) =>
    agents.slice(index + 1).flatMap((other) => {
      const follows = Number(one.follows.includes(other.pubkey)) + Number(other.follows.includes(one.pubkey));
      const isDown = one === own && peers.some((peer) => (peer.pubkey ?? peer.name) === other.pubkey && !peer.linked);
      const look = `${follows === 1 ? "one-way" : ""} ${isDown ? "down" : ""}`;
      return follows ? [svg("line", { x1: at(one).x, y1: at(one).y, x2: at(other).x, y2: at(other).y, class: look })] : [];
    }),
  );
  const nodes = agents.flatMap((agent, index) => {
    const { x, y } = at(agent);
    const dot = svg("circle", { cx: x, cy: y, r: index ? 8 : 11, class: index ? "agent" : "agent own" }, svg("title", {}, agent.name));
    const label = svg("text", { x, y: y + 27 }, brief(agent.name.replace(/^g\.agent\./, "")).slice(0, 16));
    return index < MAX_LABELS ? [dot, label] : [dot];
  });
  show(picture, ...edges, ...nodes);
}

/** @param {{ peer: string, pubkey: string | null, direction: string, refusal: string | null }} packet */
export function fly(packet) {
  const place = places.get(packet.pubkey ?? packet.peer);
  if (!place || flights.childElementCount >= MAX_IN_FLIGHT || document.hidden) return;
  const dot = flights.appendChild(svg("circle", { r: 5, class: `packet ${packet.refusal ? "bad" : "good"}` }));
  const shares = matchMedia("(prefers-reduced-motion)").matches ? [0.5, 0.5] : [1, 0];
  const path = shares.map((share) => ({ transform: `translate(${place.x * share}px, ${place.y * share}px)` }));
  // One that is forwarded comes in before it goes out.
  const leaves = packet.direction === "out";
  const flight = dot.animate(path, { duration: 600, delay: leaves ? 600 : 0, direction: leaves ? "reverse" : "normal", fill: "both" });
  flight.onfinish = () => dot.remove();
}
