// A wallet made of ilp-protocol-stream and ilp-plugin-btp.

import btp from "ilp-plugin-btp";
import { createConnection } from "ilp-protocol-stream";

/** @typedef {import("./agent.js").Agent} Agent */

/**
 * Adds a stock peer at the agent, and logs in as that.
 * @param {import("node:test").TestContext} test
 * @param {Agent} agent
 * @param {string} name
 * @param {string[]} flags For `stoa peer add`.
 */
export async function plugIn(test, agent, name, ...flags) {
  await agent.run("peer", "add", name, "--token", name, ...flags);
  const plugin = new btp.default({ server: agent.btpUrl(name) }, {});
  test.after(() => plugin.disconnect());
  await plugin.connect();
  return plugin;
}

/**
 * Pays an SPSP endpoint, and gives what arrived.
 * @param {import("ilp-plugin-btp").default} plugin
 * @param {string} url
 * @param {number} amount
 */
export async function pay(plugin, url, amount) {
  const response = await fetch(url, { headers: { accept: "application/spsp4+json" } });
  const details = /** @type {Record<string, string>} */ (await response.json());
  const connection = await createConnection({
    plugin,
    destinationAccount: details.destination_account,
    sharedSecret: Buffer.from(details.shared_secret, "base64"),
    // Packets of 10 units cannot show a rate to the default three digits.
    minExchangeRatePrecision: 1,
  });
  await connection.createStream().sendTotal(amount);
  await connection.end();
  return Number(connection.totalDelivered);
}
