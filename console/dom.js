// Builds the page from nodes and text, and never from markup.

/** @typedef {Node | string} Child */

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

/** @param {string | bigint} units */
export const amount = (units) => BigInt(units).toLocaleString("en");

/** @param {string} name A hex key is cut short. */
export const brief = (name) => name.replace(/([0-9a-f]{8})[0-9a-f]{56}/, "$1…");

/** @param {number} seconds */
export function clock(seconds) {
  const time = new Date(seconds * 1000);
  return time.toDateString() === new Date().toDateString() ? time.toLocaleTimeString("en-GB") : time.toLocaleString("sv");
}

/**
 * Leaves alone what has not changed, so that a selection lasts, and gives the focus back.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function show(parent, ...children) {
  const isSame = children.length === parent.children.length && children.every((child, at) => child.isEqualNode(parent.children[at]));
  if (isSame) return;
  const focused = parent.contains(document.activeElement) && document.activeElement?.id;
  parent.replaceChildren(...children);
  if (focused) byId(focused)?.focus();
}

/**
 * @param {string} id
 * @param {string[]} header
 * @param {Child[][]} rows
 * @param {string} whenEmpty
 */
export function showTable(id, header, rows, whenEmpty) {
  const head = html("thead", {}, html("tr", {}, ...header.map((name) => html("th", { scope: "col" }, name))));
  const body = html("tbody", {}, ...rows.map((cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell)))));
  show(byId(id), rows.length ? html("table", {}, head, body) : html("p", { class: "quiet" }, whenEmpty));
}
