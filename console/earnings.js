// Earnings by service as stacked bars. Only the journal's new entries are fetched.

import { ask } from "./api.js";
import { byId, clock, html, show, svg } from "./dom.js";
import { money, sum } from "./money.js";

const BARS = 60;
const [WIDTH, TOP, FLOOR] = [560, 18, 130];

/** @typedef {{ step: number, after: number | null, bars: Map<number, Map<string, bigint>> }} Series */
/** @type {Series} */
let series = { step: 0, after: null, bars: new Map() };

export async function refreshEarnings() {
  const step = Number(byId("span").value);
  if (step !== series.step) series = { step, after: null, bars: new Map() };
  const [mine, since] = [series, (Math.floor(Date.now() / 1000 / step) - BARS + 1) * step];
  for (let more = true; more && mine === series; ) {
    const { after } = mine;
    const page = await ask("ledger/timeline", { since, step, after });
    if (after !== mine.after) return;
    for (const { time, service, amount } of page.earnings) {
      const bar = mine.bars.get(time) ?? new Map();
      mine.bars.set(time, bar.set(service, (bar.get(service) ?? 0n) + BigInt(amount)));
    }
    [mine.after, more] = [page.through, page.more];
    for (const time of mine.bars.keys()) if (time < since) mine.bars.delete(time);
    if (mine === series) draw(since);
  }
}

/** @param {number} since */
function draw(since) {
  const sums = [...series.bars.values()].map((bar) => sum([...bar.values()]));
  const highest = sums.reduce((most, units) => (units > most ? units : most), 0n);
  /** @type {Map<string, bigint>} */
  const totals = new Map();
  const blocks = [...series.bars].flatMap(([time, bar]) => {
    let y = FLOOR;
    return [...bar].sort().map(([service, units]) => {
      totals.set(service, (totals.get(service) ?? 0n) + units);
      const height = ((FLOOR - TOP) * Number(units)) / Number(highest);
      const x = (((time - since) / series.step) * WIDTH) / BARS;
      const title = svg("title", {}, `${clock(time)}: ${money(units)} by ${service}`);
      return svg("rect", { x, y: (y -= height), width: WIDTH / BARS - 2, height, class: service }, title);
    });
  });
  show(
    byId("earnings"),
    ...blocks,
    svg("line", { x1: 0, x2: WIDTH, y1: FLOOR, y2: FLOOR, class: "axis" }),
    svg("text", { y: 11 }, highest ? `highest bar: ${money(highest)}` : "Nothing was earned in this time."),
    svg("text", { y: 146 }, clock(since)),
    svg("text", { x: WIDTH, y: 146, "text-anchor": "end" }, "now"),
  );
  show(byId("legend"), ...[...totals].sort().map(([service, units]) => html("li", { class: service }, `${service} ${money(units)}`)));
}
