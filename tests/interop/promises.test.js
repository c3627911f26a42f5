// Today's interfaces contain those of the release, which are in tests/promises.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";

import { Validator } from "@seriousme/openapi-schema-validator";

import { lost, routeBreaks, schemaBreaks } from "./compare.js";
import { commandsOf, configOf, outputsOf, toolsOf } from "./interfaces.js";

const STOA = process.env.STOA ?? "stoa";
const RELEASE = "../promises/0.1.0";

const read = (path) => readFile(new URL(path, import.meta.url), "utf8");
const released = async (name) => JSON.parse(await read(`${RELEASE}/${name}.json`));
const assertNone = (breaks) => assert.ok(breaks.length === 0, breaks.join("\n"));

async function openApi(path) {
  const validator = new Validator();
  assert.deepEqual(await validator.validate(await read(path)), { valid: true });
  return validator.specification;
}

test("each verb and flag is there, and none is newly required", async () => {
  const was = await released("commands");
  const now = await commandsOf(STOA);
  const breaks = [];
  for (const [verb, inputs] of Object.entries(was)) {
    for (const [name, input] of Object.entries(now[verb] ?? {})) {
      if (input.required && !inputs[name]?.required) breaks.push(`${verb} now requires ${name}`);
    }
    // What was required may become optional.
    delete inputs.verb;
    for (const input of Object.values(inputs)) delete input.required;
  }
  assertNone([...breaks, ...lost(was, now)]);
});

test("each config key is there, with its default", async () => {
  assertNone(lost(await released("config"), await configOf(STOA)));
});

test("each MCP tool takes the arguments that it took", async () => {
  const now = await toolsOf(STOA);
  const breaks = Object.entries(await released("tools")).flatMap(([name, was]) => {
    // A schema no longer lists null as a type. mcp.test.js sends null for each optional argument.
    for (const argument of Object.values(was.properties ?? {})) {
      if (Array.isArray(argument.type)) argument.type = argument.type.filter((type) => type !== "null");
    }
    if (!now[name]) return [`${name} is gone`];
    if (!Object.keys(was.properties ?? {}).length && now[name].required?.length) return [`${name} now needs an argument`];
    return schemaBreaks({ was, now: now[name], direction: "request" }, was, now[name], name);
  });
  assertNone(breaks);
});

test("each verb prints the JSON fields that it printed, in the same types", async () => {
  const was = await released("outputs");
  const now = await outputsOf(STOA, Object.keys(was));
  const hasValue = (types) => types.some((type) => type !== "null" && type !== "absent");
  const breaks = [];
  for (const [verb, shape] of Object.entries(was)) {
    for (const [path, types] of Object.entries(shape)) {
      const today = now[verb]?.[path];
      // Any text may happen to be all digits.
      const isKnown = (type) => types.includes(type) || (type === "decimal" && types.includes("string"));
      if (!today) breaks.push(`${verb}: ${path} is gone`);
      else if (!today.every(isKnown) || (hasValue(types) && !hasValue(today))) breaks.push(`${verb}: ${path} was ${types}, and is ${today}`);
    }
  }
  assertNone(breaks);
});

test("each route takes and gives what it did", async () => {
  assertNone(routeBreaks(await openApi(`${RELEASE}/openapi.yaml`), await openApi("../../docs/openapi.yaml")));
});

test("schemas are compared by meaning, and not by spelling", () => {
  const text = { type: "string" };
  const now = { $defs: { text } };
  const object = (properties, ...required) => ({ type: "object", properties, required });
  const both = ["request", "reply"];
  // The release's schema, today's, and the directions in which the change breaks a program.
  const cases = [
    [{ type: ["string", "null"] }, { anyOf: [{ $ref: "#/$defs/text" }, { type: "null" }] }, []],
    [{ enum: ["a", "b"] }, { oneOf: [{ const: "b" }, { type: "string", enum: ["a", "c"] }] }, []],
    [object({ a: text, b: text }, "a"), { allOf: [object({ b: text }), object({ a: text, c: text }, "a")] }, []],
    [object({ a: text, b: text }), { oneOf: [object({ a: text }, "a"), object({ b: text }, "b")] }, []],
    [{ type: "string", pattern: "^[0-9]+$" }, { type: "string", pattern: "^\\d+$" }, []],
    [{ type: "string", pattern: "^[0-9]+$" }, { type: "string", pattern: "^-?[0-9]+$" }, ["reply"]],
    [{ type: "integer" }, { type: "number" }, ["reply"]],
    [text, { type: ["string", "null"] }, ["reply"]],
    [text, true, ["reply"]],
    [object({ a: text }, "a"), object({ a: text }), ["reply"]],
    [object({ a: text }, "a"), { oneOf: [object({ a: text }, "a"), object({ b: text }, "b")] }, ["reply"]],
    [object({ a: text }), object({ a: text, b: text }, "b"), ["request"]],
    [text, { enum: ["a"] }, ["request"]],
    [object({ a: text }), object({ b: text }), both],
    [{ enum: ["a", "b"] }, { enum: ["a", "c"] }, both],
    [{ type: "array", items: text }, { type: "array", items: { type: "integer" } }, both],
    [{ type: "object", additionalProperties: text }, { type: "object", additionalProperties: { type: "integer" } }, both],
  ];
  for (const [was, today, expected] of cases) {
    const broken = both.filter((direction) => schemaBreaks({ was: {}, now, direction }, was, today, "").length > 0);
    assert.deepEqual(broken, expected, JSON.stringify([was, today]));
  }
});
