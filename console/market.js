// Buying work: the search, the form that hires, and what came of a hire.

import { AgentError, ask } from "./api.js";
import { brief, byId, cell, cut, detail, fieldsOf, html, messageOf, onButton, onSubmit, report, setText, show, showTable } from "./dom.js";
import { describePrice, isMetered, money, readAmount } from "./money.js";

/**
 * One seller's offer. Its texts are a stranger's. `fee` is the path's, and null if there is no path.
 * @typedef {{ key: string, name: string, price: string | null, pricing: unknown, fee: string | null, down: boolean }} Seller
 * @typedef {{ capability: string, description: string, schema: string, sellers: Seller[] }} Work
 * @typedef {{ capability: string, agent: string | null, input: string, max: string, request_id: string }} HireRequest
 * @typedef {"draft" | "working" | "unknown" | "failed" | "done"} Stage
 */

/** Fewer matches are filled up to this with the nearest. */
const FILLED_ROWS = 5;
const RESULTS_ASKED = 20;
const CAPABILITY_NAME = /^[a-z0-9_]+(\.[a-z0-9_]+)+(@v\d+)?$/;
const ANY_SELLER = "";

const hireDialog = /** @type {HTMLDialogElement} */ (document.getElementById("hire-dialog"));
const jobDialog = /** @type {HTMLDialogElement} */ (document.getElementById("job-dialog"));

let ownKey = "";
/** @type {{ q?: string, cap?: string }} What the results on the page are for. */
let search = {};

/** @type {Work} What the form is for. */
let work = { capability: "", description: "", schema: "", sellers: [] };
/** @type {Stage} */
let stage = "draft";
/** @type {HireRequest | null} The last that was sent. */
let sent = null;
let waiting = new AbortController();

/** @param {any} found */
const capabilityOf = (found) => `${found.name}@v${found.version.split(".")[0]}`;

/** @param {any} found */
const descriptionOf = ({ metadata }) => (typeof metadata.description === "string" ? metadata.description : "");

/** @param {any} found */
function rowOf(found) {
  const capability = capabilityOf(found);
  const seller = brief(found.provider);
  const doubts = found.flags.map((/** @type {string} */ flag) => flag.replaceAll("_", " ")).join(", ");
  const [price, basis] = describePrice(found.price, found.metadata.pricing?.model);
  const button = { id: `hire-${found.provider_agent_id}-${capability}`, name: capability, value: found.provider_agent_id };
  return [
    cell(html("b", {}, capability), detail(descriptionOf(found)), ...(found.weak ? [detail("weak match", "bad")] : [])),
    cell(seller, found.down ? detail("down", "bad") : detail(doubts || `trust ${found.trust_score.toFixed(2)}`)),
    cell(price, detail(basis)),
    html("button", { ...button, "aria-label": `Hire ${seller} for ${capability}` }, "Hire…"),
  ];
}

/** Gives the agent's note on the search, if any. */
async function showResults() {
  const asked = search;
  const { results, nearest, note } = await ask("find", { search: { ...asked, limit: RESULTS_ASKED } });
  const isOthers = (/** @type {any} */ found) => found.provider_agent_id !== ownKey;
  const others = results.filter(isOthers);
  const weak = nearest.filter(isOthers).slice(0, Math.max(0, FILLED_ROWS - others.length));
  const whenEmpty = asked.q || asked.cap ? "No other agent's offer fits." : "No other agent's offer is known here.";
  if (asked === search) showTable("found", ["Work", "Seller", "Price", ""], [...others, ...weak].map(rowOf), whenEmpty);
  const count = results.length < RESULTS_ASKED ? `${others.length} found` : `The best ${others.length}`;
  return `${[count, weak.length > 0 && `${weak.length} weak`, note].filter(Boolean).join("; ")}.`;
}

/** A search in words runs a model, so it is not repeated unasked. */
export async function refreshListing() {
  if (!search.q) await showResults();
}

function find() {
  const { wish } = fieldsOf("find");
  search = CAPABILITY_NAME.test(wish) ? { cap: wish } : { q: wish || undefined };
  return showResults();
}

/**
 * Looks again, because the prices of a search may be old.
 * @param {string} capability
 * @param {string} key The seller that was picked.
 * @returns {Promise<Work>}
 */
async function lookUp(capability, key) {
  const [{ results }, routes] = await Promise.all([ask("find", { search: { cap: capability, limit: 200 } }), ask("routes")]);
  /** @type {any[]} */
  const offers = results.filter((/** @type {any} */ found) => capabilityOf(found) === capability && found.provider_agent_id !== ownKey);
  const picked = offers.find((found) => found.provider_agent_id === key);
  if (!picked) throw new Error(`That offer of ${capability} has ended.`);
  const schema = JSON.stringify(picked.metadata.input_schema ?? {}, null, 2);
  const takesAnyText = ["{}", '{"type":"string"}'].includes(schema.replace(/\s/g, ""));
  const sellers = offers.map((found) => ({
    key: found.provider_agent_id,
    name: brief(found.provider),
    price: found.price,
    pricing: found.metadata.pricing?.model,
    fee: routes.find((/** @type {any} */ route) => route.pubkey === found.provider_agent_id && route.via)?.fee ?? null,
    down: Boolean(found.down),
  }));
  return { capability, description: cut(descriptionOf(picked), 1000), schema: takesAnyText ? "" : cut(schema, 8000), sellers };
}

/** @param {Seller} seller */
const costOf = ({ price, fee }) => (price === null ? null : BigInt(price) + BigInt(fee ?? 0));

const chosenSellers = () => work.sellers.filter(({ key }) => [ANY_SELLER, key].includes(byId("hire-seller").value));

/** @param {Seller} seller */
function quoteOf({ name, price, pricing, fee, down }) {
  if (price === null) return `${name} lists no price in this agent's money.`;
  const path = fee === null ? " No path leads there now." : fee === "0" ? "" : ` The path's fee adds ${money(fee)}.`;
  return `Price at ${name}: ${describePrice(price, pricing).filter(Boolean).join(", ")}.${path}${down ? " This offer is down." : ""}`;
}

function quote() {
  const sellers = chosenSellers();
  if (sellers.length === 1) return quoteOf(sellers[0]);
  const costs = sellers.flatMap((seller) => costOf(seller) ?? []).sort((a, b) => (a < b ? -1 : 1));
  const range = [...new Set([costs[0], costs[costs.length - 1]])];
  const prices = costs.length ? `Prices with fees: ${range.map((cost) => money(cost)).join(" to ")}. ` : "";
  return `${prices}The most trusted within the limit goes first.`;
}

/** @throws {RangeError} If the limit is no amount, or buys nothing. */
function readLimit() {
  const limit = readAmount(byId("hire-max").value);
  const mayFit = (/** @type {Seller} */ seller) => isMetered(seller.pricing) || (costOf(seller) ?? 0n) <= limit;
  if (!chosenSellers().some(mayFit)) throw new RangeError(`The limit of ${money(limit)} is less than it costs.`);
  return limit;
}

function showTerms() {
  setText("hire-price", quote());
  try {
    setText("hire-limit", `You pay no more than ${money(readLimit())}, fees included.`);
    byId("hire-limit").className = "";
    byId("hire-max").setCustomValidity("");
  } catch (error) {
    setText("hire-limit", messageOf(error));
    byId("hire-limit").className = "bad";
    byId("hire-max").setCustomValidity(messageOf(error));
  }
}

const isUnsettled = () => stage === "working" || stage === "unknown";

/**
 * While a hire may yet be paid, its request cannot be edited, and outlasts a reload.
 * @param {Stage} next
 * @param {HTMLElement[]} outcome
 */
function enter(next, ...outcome) {
  stage = next;
  for (const id of ["hire-input", "hire-max"]) byId(id).readOnly = isUnsettled();
  byId("hire-seller").disabled = isUnsettled();
  setText("hire-submit", { draft: "Hire", working: "Hiring…", unknown: "Ask again", failed: "Try again", done: "Hired" }[stage]);
  byId("hire-submit").ariaDisabled = String(stage === "working" || stage === "done");
  setText("hire-new", isUnsettled() ? "Stop waiting" : "New job");
  byId("hire-new").hidden = stage === "draft";
  show(byId("hire-outcome"), ...outcome);
  if (!isUnsettled()) sessionStorage.removeItem("hire");
  const news = { draft: "", working: "is under way", unknown: "has an unknown outcome", failed: "has failed", done: "is done" }[stage];
  setText("hire-notice-text", `The hire of ${work.capability} ${news}.`);
  // One that ends while the form is closed keeps its notice until it has been seen.
  byId("hire-notice").hidden = !isUnsettled() && (stage === "draft" || hireDialog.open);
}

/**
 * @param {Work} next
 * @param {{ agent: string | null, input: string, max: string | bigint | null }} fields
 */
function fillForm(next, { agent, input, max }) {
  work = next;
  setText("hire-title", `Hire ${work.capability}`);
  setText("hire-about", work.description);
  setText("hire-schema-text", work.schema);
  byId("hire-schema").hidden = !work.schema;
  const options = work.sellers.map(({ key, name }) => html("option", { value: key }, name));
  if (options.length > 1 || !agent) options.push(html("option", { value: ANY_SELLER }, "Any seller"));
  byId("hire-seller").replaceChildren(...options);
  byId("hire-seller").value = agent ?? ANY_SELLER;
  byId("hire-input").value = input;
  byId("hire-max").value = max === null ? "" : money(max);
  showTerms();
}

/** @param {HTMLButtonElement} button */
async function openForm({ name: capability, value: key }) {
  const next = isUnsettled() ? null : await lookUp(capability, key);
  if (next && !hireDialog.open) {
    const [seller] = next.sellers.filter((one) => one.key === key);
    // A form that was closed by mistake keeps what was typed.
    const input = stage !== "done" && capability === work.capability ? byId("hire-input").value : "";
    fillForm(next, { agent: key, input, max: costOf(seller) });
    startAnew();
  }
  hireDialog.showModal();
}

function startAnew() {
  waiting.abort();
  sent = null;
  enter("draft");
}

/** @type {(text: string, look?: string) => HTMLElement} */
const line = (text, look = "") => html("p", { class: look }, text);

/**
 * @param {string} id The job's.
 * @param {any} result
 */
function resultOf(id, result) {
  if (!result) return line("The result is not at hand.", "quiet");
  const isFile = result.tags.some((/** @type {string[]} */ [name]) => name === "output_file");
  if (isFile) return line(`The result is a file. \`stoa jobs ${id.slice(0, 12)} --output PATH\` saves it.`);
  return result.content ? html("pre", { tabindex: 0, role: "group", "aria-label": "Result" }, result.content) : line("The result is empty.", "quiet");
}

/** @param {{ provider: string, reason: string, spent: string }} tried */
function failureOf({ provider, reason, spent }) {
  const cost = spent === "0" ? "It cost nothing." : `It was paid ${money(spent)}, which is now your credit there, less the path's fee.`;
  return html("li", {}, `${brief(provider)}: ${cut(reason, 300)}`, html("div", { class: "quiet" }, cost));
}

/** @param {any} hired */
function receiptOf({ id, provider, paid, change, result, tried = [] }) {
  const credit = change === "0" ? "" : ` The change, ${money(change)}, is your prepaid credit there.`;
  const failures = tried.map(failureOf);
  return [
    line(`Done by ${brief(provider)}, for ${money(paid)}.${credit}`, "good"),
    resultOf(id, result),
    ...(failures.length ? [line("Tried first, and failed:"), html("ul", {}, ...failures)] : []),
  ];
}

/** @param {string} cause */
function enterUnknown(cause) {
  enter(
    "unknown",
    line("The outcome is unknown: this job may have been paid for, and done.", "doubt"),
    line("Ask again to pick it up. That cannot pay twice. If it was paid, it also shows under Jobs."),
    line(cause, "quiet"),
    line(`Request id: ${sent?.request_id}`, "quiet"),
  );
}

/** The same request keeps its id, so the agent charges for it once however often it is sent. */
function requestInForm() {
  const request = {
    capability: work.capability,
    agent: byId("hire-seller").value || null,
    input: byId("hire-input").value,
    max: String(readLimit()),
  };
  const isRepeat = JSON.stringify({ ...request, request_id: sent?.request_id }) === JSON.stringify(sent);
  return sent && isRepeat ? sent : { ...request, request_id: crypto.randomUUID() };
}

async function hire() {
  if (stage === "working" || stage === "done") return;
  const wasUnknown = stage === "unknown";
  sent = requestInForm();
  waiting = new AbortController();
  const { signal } = waiting;
  try {
    sessionStorage.hire = JSON.stringify({ work, sent });
  } catch {
    return enter("failed", line("Nothing was sent: the input is too large for this page. `stoa hire --file` takes it.", "bad"));
  }
  enter("working", line("Working… It may be waiting for `stoa approve`. The job goes on if you stop waiting.", "quiet"));
  try {
    enter("done", ...receiptOf(await ask("hire", sent, signal)));
  } catch (error) {
    if (signal.aborted) return;
    const isRefusal = error instanceof AgentError && !error.isOutcomeUnknown;
    // That a second try was refused says nothing of the first.
    if (isRefusal && !wasUnknown) enter("failed", line(`It failed: ${error.message}`, "bad"));
    else enterUnknown(messageOf(error));
  }
  byId("hire-outcome").scrollIntoView({ block: "nearest" });
}

/** @param {HTMLButtonElement} button */
async function openResult({ value: id }) {
  const outcome = await ask("job", { name: id }).then(
    (job) => [line(`${job.capability ?? "A job"}, by ${brief(job.agent)}`, "quiet"), resultOf(id, job.result)],
    (error) => [line(messageOf(error), "bad")],
  );
  show(byId("job-outcome"), ...outcome);
  jobDialog.showModal();
}

/**
 * Brings back a hire that a reload cut off.
 * @param {string} key This agent's.
 */
export function openMarket(key) {
  ownKey = key;
  if (!sessionStorage.hire) return;
  const saved = JSON.parse(sessionStorage.hire);
  fillForm(saved.work, saved.sent);
  sent = saved.sent;
  enterUnknown("The page was loaded again before the hire ended.");
  hireDialog.showModal();
}

onSubmit("find", () => report("find", find, "Searching… The first search in words may download a model of 90 MB."));
onButton("found", (button) => openForm(button).catch((error) => report("find", () => Promise.reject(error))));
onButton("jobs", openResult);
onSubmit("hire", hire);
byId("hire").addEventListener("input", () => {
  showTerms();
  if (stage === "done" || stage === "failed") enter("draft");
});
byId("hire-new").addEventListener("click", ({ detail: clicks }) => {
  if (clicks > 1) return;
  if (isUnsettled() && !confirm("Stop waiting? The job may still be done and paid for, and to hire anew pays again.")) return;
  startAnew();
  byId("hire-input").focus();
});
byId("hire-show").addEventListener("click", () => hireDialog.showModal());
hireDialog.addEventListener("close", () => (byId("hire-notice").hidden = !isUnsettled()));
byId("hire-close").addEventListener("click", () => hireDialog.close());
byId("job-close").addEventListener("click", () => jobDialog.close());
