import assert from "node:assert/strict";
import { test } from "node:test";
import { format } from "node:util";

import { Amount, type AmountLike, unitsOf } from "../src/amount.js";

const dollars = { code: "USD", scale: 6 };

test("units and money are read exactly", () => {
  const spellings = [10_000, 10_000n, "10000", "$0.01", "0.01 usd", " $.010000000 ", "$ 0.01"];
  for (const amount of [...spellings, new Amount(10_000n, dollars)]) {
    assert.equal(unitsOf("price", amount, dollars), "10000");
  }
  const ether = { code: "ETH", scale: 18 };
  assert.equal(unitsOf("price", "1.000000000000000001eth", ether), "1000000000000000001");
});

test("an amount that cannot be used is refused with the cause", () => {
  const cases: [AmountLike, RegExp][] = [
    [0.25, /^price: .*"0\.25USD" or "\$0\.25"/],
    ["0.25", /"0\.25USD" or "\$0\.25"/],
    [2 ** 53, /bigint/],
    [NaN, /whole units/],
    [-1, /negative/],
    [2n ** 64n, /largest amount/],
    ["$0.0000001", /smallest amount is \$0\.000001/],
    ["1EUR", /such as "0\.01USD"/],
    ["$1,000", /only digits/],
    ["$", /only digits/],
    ["", /whole units/],
  ];
  for (const [amount, message] of cases) {
    assert.throws(() => unitsOf("price", amount, dollars), { name: "InvalidError", message });
  }
});

test("an amount prints as its units, and its money reads back", () => {
  const large = new Amount("18446744073709551615", dollars);
  assert.equal(format(large), "18446744073709551615");
  assert.equal(JSON.stringify({ large }), '{"large":"18446744073709551615"}');
  assert.equal(new Amount(-1_500_000n, dollars).money, "-$1.50");
  for (const asset of [dollars, { code: "JPY", scale: 0 }, { code: "ETH", scale: 30 }]) {
    for (const units of [0n, 1n, 10n, 1_234_500n, large.units]) {
      assert.equal(unitsOf("price", new Amount(units, asset).money, asset), String(units));
    }
  }
});
