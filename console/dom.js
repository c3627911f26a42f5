// Builds the page from nodes and text, and never from markup, and takes its forms.

/** @typedef {Node | string} Child */

const MAX_TEXT_CHARS = 4000;

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} id */
export const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @type {(text: string, isGood: boolean) => HTMLElement} */
export const verdict = (text, isGood) => html("span", { class: isGood ? "good" : "bad" }, text);

/** @type {(text: string, most: number) => string} */
export const cut = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

/** @param {string} text */
export const prose = (text) => html("span", { class: "prose" }, cut(text, MAX_TEXT_CHARS));

/** @type {(text: string, look?: string) => Child} A smaller line under a cell's first. */
export const detail = (text, look = "quiet") => text && html("small", { class: look }, cut(text, 300));

/** @type {(...children: Child[]) => HTMLElement} */
export const cell = (...children) => html("div", {}, ...children);

/** @type {(id: string, text: string) => void} Leaves a text that is the same alone, so that a selection lasts. */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} name A hex key is cut short. */
export const brief = (name) => name.replace(/([0-9a-f]{8})[0-9a-f]{56}/, "$1…");

/** @param {number} seconds */
export function clock(seconds) {
  const time = new Date(seconds * 1000);
  return time.toDateString() === new Date().toDateString() ? time.toLocaleTimeString("en-GB") : time.toLocaleString("sv");
}

/**
 * @param {Node} parent
 * @param {Node[]} children
 */
function patch(parent, children) {
  const present = [...parent.childNodes];
  for (const [at, child] of children.entries()) {
    const old = present[at];
    if (!old) parent.appendChild(child);
    else if (!old.cloneNode().isEqualNode(child.cloneNode())) old.replaceWith(child);
    else if (!old.isEqualNode(child)) patch(old, [...child.childNodes]);
  }
  for (const old of present.slice(children.length)) old.remove();
}

/**
 * Leaves alone what has not changed, so that a selection or a click lasts, and gives the focus back.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function show(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement?.id;
  patch(parent, children);
  if (focused) byId(focused)?.focus({ preventScroll: true });
}

/**
 * @param {string} id
 * @param {string[]} header A narrow screen may show each name beside its cells.
 * @param {Child[][]} rows
 * @param {string} whenEmpty
 */
export function showTable(id, header, rows, whenEmpty) {
  const rowOf = (/** @type {Child[]} */ cells) => html("tr", {}, ...cells.map((one, at) => html("td", { "data-name": header[at] }, one)));
  const head = html("thead", {}, html("tr", {}, ...header.map((name) => html("th", { scope: "col" }, name))));
  const body = html("tbody", {}, ...rows.map(rowOf));
  show(byId(id), rows.length ? html("table", {}, head, body) : html("p", { class: "quiet" }, whenEmpty));
}

/**
 * Runs one piece of work at a time for a form, so that a double click does not pay twice.
 * @param {string} id
 * @param {() => Promise<string>} work
 */
export async function report(id, work, meanwhile = "Working… (it may be waiting for `stoa approve`)") {
  const output = /** @type {HTMLOutputElement} */ (byId(id).querySelector("output"));
  if (output.ariaBusy) return;
  [output.ariaBusy, output.className, output.value] = ["true", "", meanwhile];
  [output.className, output.value] = await work().then((text) => ["", text], (error) => ["bad", messageOf(error)]);
  output.ariaBusy = null;
}

/** @param {string} id */
export function fieldsOf(id) {
  const fields = /** @type {NodeListOf<HTMLInputElement>} */ (byId(id).querySelectorAll("input, select"));
  return Object.fromEntries([...fields].map((field) => [field.name, field.value.trim()]));
}

/** @type {(id: string, work: () => void) => void} */
export function onSubmit(id, work) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    work();
  });
  // The second click of a double click may come after the work of the first has ended.
  byId(id).addEventListener("click", (click) => {
    if (click.detail > 1 && click.target instanceof HTMLButtonElement) click.preventDefault();
  });
}

/** @type {(id: string, work: (button: HTMLButtonElement) => void) => void} For buttons that come and go. */
export function onButton(id, work) {
  byId(id).addEventListener("click", ({ target }) => {
    if (target instanceof HTMLButtonElement) work(target);
  });
}
