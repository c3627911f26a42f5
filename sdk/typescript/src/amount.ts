// Amounts as people write and read them. None passes through a floating-point number.

import { InvalidError } from "./errors.js";

/** Whole units (`25`, `25n`, `"25"`), money (`"$0.01"`, `"0.01USD"`), or an amount from a reply. */
export type AmountLike = number | bigint | string | Amount;

/** What an agent counts in. One unit is 10^-scale of it. */
export interface Asset {
  readonly code: string;
  readonly scale: number;
}

const MAX_UNITS = 2n ** 64n - 1n;

/**
 * An exact amount. It prints, and goes into JSON, as its whole units.
 *
 * A `number` would round past 2^53 units, which is 0.009 of an asset with 18 decimals.
 */
export class Amount {
  /** For sums and comparisons. Only a balance can be negative. */
  readonly units: bigint;
  readonly #asset: Asset;

  /** @internal */
  constructor(units: bigint | string, asset: Asset) {
    this.units = BigInt(units);
    this.#asset = asset;
  }

  /** As money, with no digit lost, such as `$0.000025`. */
  get money(): string {
    return show(this.units, this.#asset);
  }

  valueOf(): bigint {
    return this.units;
  }

  toString(): string {
    return this.units.toString();
  }

  toJSON(): string {
    return this.toString();
  }

  [Symbol.for("nodejs.util.inspect.custom")](): string {
    return this.toString();
  }
}

/** As the admin API takes it. An error begins with `name`. */
export function unitsOf(name: string, amount: AmountLike, asset: Asset): string {
  const refuse = (cause: string) => new InvalidError(`${name}: ${cause}`);
  if (typeof amount === "number" && amount > Number.MAX_SAFE_INTEGER) {
    throw refuse("a number this large may have been rounded; write it as a bigint or a string");
  }
  const text = String(amount).trim();
  if (text.startsWith("-")) throw refuse("an amount cannot be negative");
  const units = /^\d+$/.test(text) ? BigInt(text) : readMoney(text, asset, refuse);
  if (units > MAX_UNITS) throw refuse(`the largest amount is ${show(MAX_UNITS, asset)}`);
  return units.toString();
}

/** The same for an amount that may be left out. */
export function optionalUnits(name: string, amount: AmountLike | undefined, asset: Asset) {
  return amount === undefined ? undefined : unitsOf(name, amount, asset);
}

function readMoney(text: string, asset: Asset, refuse: (cause: string) => Error): bigint {
  const number = withoutCurrency(text, asset)?.trim();
  if (number === undefined) {
    const example = /^\d*\.\d+$/.test(text) ? text : "0.01";
    const dollars = isDollars(asset) ? ` or "$${example}"` : "";
    throw refuse(
      `an amount is whole units, or money such as "${example}${asset.code}"${dollars}; ` +
        `a unit is ${show(1n, asset)}`,
    );
  }
  if (!/^(\d+\.?\d*|\.\d+)$/.test(number)) {
    throw refuse("money has only digits and a point, as in 1500.25");
  }
  const [whole = "", written = ""] = number.split(".");
  const fraction = written.replace(/0+$/, "");
  if (fraction.length > asset.scale) throw refuse(`the smallest amount is ${show(1n, asset)}`);
  return BigInt(`0${whole}${fraction.padEnd(asset.scale, "0")}`);
}

function withoutCurrency(text: string, asset: Asset): string | undefined {
  if (isDollars(asset) && text.startsWith("$")) return text.slice(1);
  const hasCode = text.toUpperCase().endsWith(asset.code.toUpperCase());
  return hasCode ? text.slice(0, -asset.code.length) : undefined;
}

function show(units: bigint, asset: Asset): string {
  const sign = units < 0n ? "-" : "";
  const digits = (units < 0n ? -units : units).toString().padStart(asset.scale + 1, "0");
  const point = digits.length - asset.scale;
  const fraction = digits.slice(point).replace(/0+$/, "").padEnd(Math.min(asset.scale, 2), "0");
  const number = digits.slice(0, point) + (fraction && `.${fraction}`);
  return isDollars(asset) ? `${sign}$${number}` : `${sign}${number} ${asset.code}`;
}

function isDollars(asset: Asset): boolean {
  return asset.code.toUpperCase() === "USD";
}
