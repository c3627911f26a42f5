// Amounts as people read and write them, by the rules of the command line. No amount is ever a float.

/** @typedef {{ code: string, scale: number }} Asset */

const MAX_UNITS = 2n ** 64n - 1n;

/** @type {Asset} */
let own = { code: "units", scale: 0 };

/** @param {Asset} asset What this agent's amounts count. */
export function useAsset(asset) {
  own = asset;
}

/**
 * The asset of a stock peer that keeps its account in another one.
 * @param {string | undefined} unit Such as "XRP at scale 9". Without one, it is this agent's asset.
 * @returns {Asset}
 */
export function assetOf(unit) {
  if (!unit) return own;
  const [, code = unit, scale = 0] = unit.match(/^(.*) at scale (\d{1,3})$/) ?? [];
  return { code, scale: Number(scale) };
}

/** @param {Asset} asset */
const isDollars = (asset) => asset.code.toUpperCase() === "USD";

/** @param {(string | bigint)[]} amounts */
export const sum = (amounts) => amounts.map(BigInt).reduce((total, units) => total + units, 0n);

/**
 * Shows whole units as money, with no digit lost. `readAmount` reads it back.
 * @param {string | bigint} amount
 */
export function money(amount, asset = own) {
  const units = BigInt(amount);
  const sign = units < 0n ? "-" : "";
  const digits = String(units < 0n ? -units : units).padStart(asset.scale + 1, "0");
  const point = digits.length - asset.scale;
  const fraction = digits.slice(point).replace(/0+$/, "").padEnd(Math.min(asset.scale, 2), "0");
  const number = digits.slice(0, point) + (fraction && `.${fraction}`);
  return isDollars(asset) ? `${sign}$${number}` : `${sign}${number} ${asset.code}`;
}

/**
 * Reads whole units, such as `25`, or money, such as `0.01USD` or `$0.01`.
 * @param {string} typed
 * @throws {RangeError} With the cause, in words for the person who typed it.
 */
export function readAmount(typed) {
  const text = typed.trim();
  const units = /^\d+$/.test(text) ? BigInt(text) : unitsOf(withoutCurrency(text));
  if (units > MAX_UNITS) throw new RangeError(`The largest amount is ${money(MAX_UNITS)}.`);
  return units;
}

/** @param {string} text */
function withoutCurrency(text) {
  if (isDollars(own) && text.startsWith("$")) return text.slice(1).trim();
  if (text.toUpperCase().endsWith(own.code.toUpperCase())) return text.slice(0, -own.code.length).trim();
  const example = money(10n ** BigInt(Math.max(0, own.scale - 2)));
  throw new RangeError(`Write money, such as ${example}, or whole units of ${money(1n)}.`);
}

/** @param {string} number */
function unitsOf(number) {
  if (!/^(\d+\.?\d*|\.\d+)$/.test(number)) throw new RangeError("Money has only digits and a point, as in 1500.25.");
  const [whole, written = ""] = number.split(".");
  const fraction = written.replace(/0+$/, "");
  if (fraction.length > own.scale) throw new RangeError(`The smallest amount is ${money(1n)}.`);
  return BigInt(`0${whole}${fraction.padEnd(own.scale, "0")}`);
}

/**
 * A metered job's price is only the most that it can cost.
 * @param {string | null} most
 * @param {unknown} pricing
 * @returns {[price: string, basis: string]}
 */
export function describePrice(most, pricing) {
  if (most === null) return ["not known", ""];
  if (isMetered(pricing)) return [`up to ${money(most)}`, pricing === "per_token" ? "by the token" : "by the second"];
  if (BigInt(most) === 0n) return ["free", ""];
  return [money(most), pricing === "subscription" ? "for a period" : ""];
}

/** @param {unknown} pricing */
export const isMetered = (pricing) => pricing === "per_token" || pricing === "per_second";
