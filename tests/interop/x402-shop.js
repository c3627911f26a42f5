// A chain and the makers' x402 seller, for tests in other packages, until standard input ends.
// It prints the seller's URL and an agent's settings, as JSON. For each address that it reads, it gives
// that wallet 1,000 of the token's smallest units, and prints a line.

import { createInterface } from "node:readline";

import { Anvil } from "./anvil.js";
import { facilitator, seller } from "./x402.js";

/** @type {(() => unknown)[]} */
const cleanUps = [];
const scope = { after: (/** @type {() => unknown} */ cleanUp) => void cleanUps.push(cleanUp) };
try {
  const anvil = await Anvil.start(scope);
  const { account } = await anvil.newWallet(0n);
  const url = await seller(scope, 2, (await facilitator(scope, anvil)).url, account.address);
  console.log(JSON.stringify({ url, settings: anvil.settings }));
  for await (const address of createInterface(process.stdin)) {
    await anvil.fund(/** @type {`0x${string}`} */ (address), 1000n);
    console.log("funded");
  }
} finally {
  cleanUps.forEach((cleanUp) => cleanUp());
}
