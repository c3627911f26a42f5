// An AINP client, written from the specification with nothing of Stoa's.

import assert from "node:assert/strict";
import { createHash, createPublicKey, generateKeyPairSync, randomUUID, sign, verify } from "node:crypto";
import { on, once } from "node:events";

import canonicalize from "canonicalize";
import { decode, encode } from "cborg";
import WebSocket from "ws";

const BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";
const KEY_MAP = `version msg_type id timestamp ttl trace_id from_did to_did to_query schema qos
  capabilities_ref attestations payload sig`.split(/\s+/);

/** @param {import("node:crypto").KeyObject} key */
function didOf(key) {
  let text = "";
  const hex = Buffer.from(key.export({ format: "jwk" }).x ?? "", "base64url").toString("hex");
  for (let number = BigInt(`0xed01${hex}`); number > 0n; number /= 58n) text = BASE58[Number(number % 58n)] + text;
  return `did:key:z${text}`;
}

/** @param {string} did */
function keyOf(did) {
  const number = [...did.slice("did:key:z".length)].reduce((sum, digit) => sum * 58n + BigInt(BASE58.indexOf(digit)), 0n);
  const x = Buffer.from(number.toString(16).slice(4), "hex").toString("base64url");
  return createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x } });
}

/** @param {Record<string, unknown>} envelope */
function hashOf(envelope) {
  return createHash("sha256").update(canonicalize({ ...envelope, sig: undefined }) ?? "").digest();
}

/**
 * Bytes become base64, and maps objects.
 * @param {any} value
 * @returns {any}
 */
function plain(value) {
  if (value instanceof Uint8Array) return Buffer.from(value).toString("base64");
  if (value instanceof Map) return Object.fromEntries([...value].map(([key, item]) => [KEY_MAP[key - 1] ?? key, plain(item)]));
  return Array.isArray(value) ? value.map(plain) : value;
}

/** @param {Buffer} frame */
function fromCbor(frame) {
  const map = decode(frame, { useMaps: true });
  const id = Buffer.from(map.get(3)).toString("hex").replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  return { ...plain(map), id };
}

/** @param {Record<string, any>} envelope */
function toCbor(envelope) {
  const { id, sig, payload } = envelope;
  const fields = { ...envelope, id: Buffer.from(id.replaceAll("-", ""), "hex"), sig: Buffer.from(sig, "base64") };
  const embedding = payload?.embedding && { ...payload.embedding, b64: Buffer.from(payload.embedding.b64, "base64") };
  const whole = embedding ? { ...fields, payload: { ...payload, embedding } } : fields;
  return encode(new Map(Object.entries(whole).map(([name, value]) => [KEY_MAP.indexOf(name) + 1, value])));
}

export class Identity {
  keys = generateKeyPairSync("ed25519");
  did = didOf(this.keys.publicKey);

  /**
   * A Verifiable Credential, as a JWT.
   * @param {string} subject
   */
  vouchFor(subject) {
    const vc = { "@context": ["https://www.w3.org/2018/credentials/v1"], type: ["VerifiableCredential"], credentialSubject: {} };
    const parts = [{ alg: "EdDSA" }, { iss: this.did, sub: subject, vc }];
    const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    return `${signed}.${sign(null, Buffer.from(signed), this.keys.privateKey).toString("base64url")}`;
  }
}

export class Client extends Identity {
  /**
   * @param {string} url
   * @param {boolean} speaksCbor
   */
  constructor(url, speaksCbor) {
    super();
    this.speaksCbor = speaksCbor;
    this.socket = new WebSocket(`${url}/ainp`);
    this.opened = once(this.socket, "open");
    this.frames = on(this.socket, "message");
  }

  /**
   * @param {string} type
   * @param {Record<string, unknown>} fields
   */
  async send(type, fields) {
    const qos = { urgency: 0.5, importance: 0.7, novelty: 0.2, ethicalWeight: 0.5, bid: 0 };
    const usual = { version: "0.1.0", msg_type: type, id: randomUUID(), timestamp: Date.now(), ttl: 30000, qos };
    const unsigned = { ...usual, trace_id: "trace", from_did: this.did, ...fields };
    const envelope = { ...unsigned, sig: sign(null, hashOf(unsigned), this.keys.privateKey).toString("base64") };
    await this.opened;
    this.socket.send(this.speaksCbor ? toCbor(envelope) : JSON.stringify(envelope));
    return envelope.id;
  }

  /**
   * The next envelope, which must be of this type and well signed.
   * @param {string} type
   * @returns {Promise<any>}
   */
  async next(type) {
    const [frame, isBinary] = (await this.frames.next()).value;
    assert.equal(isBinary, this.speaksCbor);
    const envelope = isBinary ? fromCbor(frame) : JSON.parse(frame);
    assert.equal(envelope.msg_type, type, JSON.stringify(envelope));
    assert.ok(verify(null, hashOf(envelope), keyOf(envelope.from_did), Buffer.from(envelope.sig, "base64")));
    return envelope;
  }
}
