// A Stoa client made of stock libraries alone, from docs/wire.md.

import { createHash, createHmac, randomUUID } from "node:crypto";

import { decode, encode } from "@toon-format/toon";
import * as ilp from "ilp-packet";
import btp from "ilp-plugin-btp";
import { getConversationKey } from "nostr-tools/nip44";
import { finalizeEvent, generateSecretKey, getPublicKey, verifyEvent } from "nostr-tools/pure";

/** @typedef {import("nostr-tools").Event} Event */
/** @typedef {{ payer: string, id: string, cursor: string, state: string, events: Event[] }} Push */
/** @typedef {{ fulfilled: boolean, code?: string, message?: string, data: any }} Reply */

const LIFETIME_MS = 30_000;

/** @type {(...parts: (Uint8Array | string)[]) => Buffer} */
export const sha256 = (...parts) =>
  parts.reduce((hash, part) => hash.update(part), createHash("sha256")).digest();

/**
 * The values that only payer and recipient can derive from a packet.
 * @param {Uint8Array} key Their conversation key.
 * @param {string} destination
 * @param {Buffer} data
 */
export function secretsOf(key, destination, data) {
  const digest = sha256(destination, "\0", data);
  /** @param {string} label */
  const mac = (label) => createHmac("sha256", key).update(label).update(digest).digest();
  const fulfillment = mac("asp/fulfill/v1");
  return { fulfillment, condition: sha256(fulfillment), proof: mac("asp/duplicate/v1") };
}

export class Client {
  secret = generateSecretKey();
  pubkey = getPublicKey(this.secret);
  /** @type {(push: Push) => void} */
  onPush = () => {};

  /**
   * @param {{ self: string, ilp_address: string, btp_url: string }} agent Its NIP-11 document.
   * @param {string} token
   */
  constructor(agent, token) {
    this.agent = agent;
    this.key = getConversationKey(this.secret, agent.self);
    const server = `btp+${agent.btp_url.replace("://", `://:${token}@`)}`;
    this.plugin = new btp.default({ server }, {});
    this.plugin.registerDataHandler(async (packet) => this.takePush(packet));
  }

  /**
   * @param {string} url The agent's.
   * @param {string} token
   */
  static async connect(url, token) {
    const headers = { accept: "application/nostr+json" };
    const response = await fetch(url.replace("ws", "http"), { headers });
    const client = new Client(/** @type {any} */ (await response.json()), token);
    await client.plugin.connect();
    return client;
  }

  /**
   * @param {number} kind
   * @param {string} content
   * @param {string[][]} tags
   */
  sign(kind, content, tags = [], secret = this.secret) {
    return finalizeEvent({ kind, content, tags, created_at: Math.floor(Date.now() / 1000) }, secret);
  }

  /**
   * @param {string} service
   * @param {number | string} amount
   * @param {Event} event
   * @param {Record<string, unknown>} fields
   * @returns {Promise<Reply & { provenDuplicate?: boolean }>}
   */
  async send(service, amount, event, fields = {}) {
    const destination = `${this.agent.ilp_address}.${service}`;
    const data = Buffer.from(encode({ ...event, payer: this.pubkey, nonce: randomUUID(), ...fields }));
    const { condition, fulfillment, proof } = secretsOf(this.key, destination, data);
    const prepare = ilp.serializeIlpPrepare({
      amount: String(amount),
      executionCondition: condition,
      expiresAt: new Date(Date.now() + LIFETIME_MS),
      destination,
      data,
    });
    const reply = ilp.deserializeIlpReply(await this.plugin.sendData(prepare));
    /** @type {any} */
    const record = decode(reply.data.toString());
    if (ilp.isFulfill(reply)) {
      return { fulfilled: reply.fulfillment.equals(fulfillment), data: record };
    }
    const provenDuplicate = record.proof === proof.toString("hex");
    return { fulfilled: false, code: reply.code, message: reply.message, data: record, provenDuplicate };
  }

  /**
   * Sends a query, a REQ or a CLOSE, signed by a throwaway key.
   * @param {number | string} amount
   * @param {unknown} content
   * @param {Record<string, unknown>} fields
   */
  ask(amount, content, fields = {}) {
    const event = this.sign(10000, JSON.stringify(content), [], generateSecretKey());
    return this.send("query", amount, event, fields);
  }

  /**
   * Pays the quoted price for each page.
   * @param {import("nostr-tools").Filter} filter
   */
  async query(filter) {
    /** @type {{ events: Event[], paid: number }} */
    const answer = { events: [], paid: 0 };
    for (let after; ; ) {
      const quote = await this.ask(0, { filter, after });
      const { data } = await this.ask(quote.data.required, { filter, after: quote.data.after });
      answer.events.push(...(data.events ?? data).filter(verifyEvent));
      answer.paid += Number(quote.data.required);
      after = data.next;
      if (!after) return answer;
    }
  }

  /** @param {Buffer} packet */
  takePush(packet) {
    const { destination, data, executionCondition } = ilp.deserializeIlpPrepare(packet);
    const { fulfillment, condition } = secretsOf(this.key, destination, data);
    const empty = Buffer.alloc(0);
    if (!condition.equals(executionCondition)) {
      return ilp.serializeIlpReject({ code: "F05", triggeredBy: "", message: "", data: empty });
    }
    this.onPush(/** @type {Push} */ (/** @type {unknown} */ (decode(data.toString()))));
    return ilp.serializeIlpFulfill({ fulfillment, data: empty });
  }
}
