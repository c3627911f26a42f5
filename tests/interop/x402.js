// The buyer, the facilitator and the sellers of x402's makers, as their documentation sets them up.

import { once } from "node:events";

import { x402Facilitator } from "@x402/core/facilitator";
import { HTTPFacilitatorClient } from "@x402/core/server";
import { toFacilitatorEvmSigner } from "@x402/evm";
import { registerExactEvmScheme as registerForBuyer } from "@x402/evm/exact/client";
import { registerExactEvmScheme as registerForFacilitator } from "@x402/evm/exact/facilitator";
import { ExactEvmScheme } from "@x402/evm/exact/server";
import { paymentMiddleware, x402ResourceServer } from "@x402/express";
import { declareDiscoveryExtension, extractDiscoveryInfo } from "@x402/extensions/bazaar";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import express from "express";
import { paymentMiddleware as paymentMiddlewareV1 } from "x402-express";

import { NETWORK } from "./anvil.js";

/** @typedef {import("./anvil.js").Anvil} Anvil */
/** @typedef {import("./anvil.js").Scope} Scope */

/**
 * Listens on loopback until the scope ends, and gives the URL.
 * @param {Scope} scope
 * @param {import("express").Express} app
 */
export async function serve(scope, app) {
  const server = app.listen(0, "127.0.0.1");
  await once(server, "listening");
  scope.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`;
}

/**
 * A `fetch` that pays.
 * @param {import("viem").LocalAccount} signer
 * @param {typeof fetch} plainFetch
 */
export function buyer(signer, plainFetch = fetch) {
  return wrapFetchWithPayment(plainFetch, registerForBuyer(new x402Client(), { signer }));
}

/**
 * The makers give a class, and its routes are ours to serve. It lists each resource that it has settled for.
 * @param {Scope} scope
 * @param {Anvil} anvil
 */
export async function facilitator(scope, anvil) {
  const { client, account } = await anvil.newWallet(0n);
  const signer = toFacilitatorEvmSigner(/** @type {any} */ ({ ...client, address: account.address }));
  const core = registerForFacilitator(new x402Facilitator(), { signer, networks: NETWORK });
  const listed = new Map();
  const app = express().use(express.json());
  app.get("/supported", (_, response) => void response.json(core.getSupported()));
  app.post("/verify", async ({ body }, response) => void response.json(await core.verify(body.paymentPayload, body.paymentRequirements)));
  app.post("/settle", async ({ body }, response) => {
    const found = extractDiscoveryInfo(body.paymentPayload, body.paymentRequirements);
    if (found) {
      const { resourceUrl: resource, x402Version, description } = found;
      const extensions = body.paymentPayload.extensions;
      listed.set(resource, { resource, type: "http", x402Version, description, accepts: [body.paymentRequirements], extensions });
    }
    response.json(await core.settle(body.paymentPayload, body.paymentRequirements));
  });
  // One to a page, so that a reader must turn them.
  app.get("/discovery/resources", ({ query }, response) => {
    const offset = Number(query.offset ?? 0);
    const items = [...listed.values()].slice(offset, offset + 1);
    response.json({ x402Version: 2, items, pagination: { limit: 1, offset, total: listed.size } });
  });
  return { url: await serve(scope, app), address: account.address };
}

/**
 * Sells `POST /shout` and `GET /weather`, each for 25 of USDC's smallest units.
 * @param {Scope} scope
 * @param {1 | 2} version
 * @param {string} url The facilitator's.
 * @param {`0x${string}`} payTo
 */
export function seller(scope, version, url, payTo) {
  const price = "$0.000025";
  const [shout, weather] = ["Rewrites text in capital letters", "Tells the weather in a city"];
  const app = express();
  if (version === 1) {
    const route = (/** @type {string} */ description) => ({
      price: { amount: "25", asset: { address: "0x036CbD53842c5426634e7929541eC2318f3dCF7e", decimals: 6, eip712: { name: "USDC", version: "2" } } },
      network: "base-sepolia",
      config: { description },
    });
    app.use(paymentMiddlewareV1(payTo, /** @type {any} */ ({ "POST /shout": route(shout), "GET /weather": route(weather) }), /** @type {any} */ ({ url })));
  } else {
    const accepts = { scheme: "exact", price, network: NETWORK, payTo };
    const routes = {
      "POST /shout": { accepts, description: shout },
      "GET /weather": { accepts, description: weather, extensions: declareDiscoveryExtension({ input: { city: "Oslo" }, inputSchema: { properties: { city: { type: "string" } } } }) },
    };
    const server = new x402ResourceServer(new HTTPFacilitatorClient({ url })).register(NETWORK, /** @type {any} */ (new ExactEvmScheme()));
    app.use(paymentMiddleware(/** @type {any} */ (routes), server));
  }
  app.post("/shout", express.text({ type: "*/*" }), ({ body }, response) => void response.type("text").send(body.toUpperCase()));
  app.get("/weather", ({ query }, response) => void response.json({ city: query.city, sky: "clear" }));
  return serve(scope, app);
}
