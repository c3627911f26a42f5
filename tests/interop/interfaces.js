// Reads the interfaces of a build of `stoa`. `node interfaces.js BINARY FOLDER` writes them as a
// release's fixtures.

import { writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";

import { typeOf } from "./compare.js";
import { Sandbox, execute } from "./homes.js";
import { playStory, show } from "./story.js";

/**
 * The entries under one heading of a help text, each on one line.
 * @param {string} help
 * @param {string} heading
 */
function entriesOf(help, heading) {
  const section = help.split("\n\n").find((part) => part.startsWith(`${heading}:\n`)) ?? "";
  return section.replaceAll(/\n {8,}/g, "  ").split("\n").slice(1).map((line) => line.trim()).filter(Boolean);
}

/**
 * What the help says of a flag or an argument. A default that is a phrase may be reworded, so it is left out.
 * @param {string} entry
 */
function notesOf(entry) {
  const choices = entry.match(/\[possible values: (.*?)\]/)?.[1].split(", ");
  return {
    default: entry.match(/\[default: (\S+)\]/)?.[1],
    env: entry.match(/\[env: (\w+)/)?.[1],
    choices: choices && Object.fromEntries(choices.map((choice) => [choice, true])),
  };
}

/**
 * Each verb's flags by their long names, and its arguments by their places.
 * @param {string} binary
 * @param {string[]} verb
 * @returns {Promise<Record<string, Record<string, any>>>}
 */
export async function commandsOf(binary, verb = []) {
  const help = (await execute(binary, [...verb, "-h"])).stdout;
  const usage = help.match(/^Usage: (.*)/m)?.[1].split(" ") ?? [];
  /** @type {Record<string, any>} */
  const inputs = {};
  for (const [at, entry] of entriesOf(help, "Arguments").entries()) {
    const many = entry.split(" ")[0].endsWith("...") || undefined;
    inputs[`argument ${at + 1}`] = { required: entry.startsWith("<") || undefined, many, ...notesOf(entry) };
  }
  for (const entry of entriesOf(help, "Options")) {
    const [, short, long, value] = entry.match(/^(?:(-\w), )?(--[\w-]+)( <)?/) ?? [];
    inputs[long] = { short, takesValue: Boolean(value), required: usage.includes(long) || undefined, ...notesOf(entry) };
  }
  if (usage.includes("<COMMAND>")) inputs.verb = { required: true };
  const commands = { [["stoa", ...verb].join(" ")]: inputs };
  const verbs = entriesOf(help, "Commands").map((entry) => entry.split(" ")[0]);
  for (const next of verbs.filter((name) => name !== "help")) Object.assign(commands, await commandsOf(binary, [...verb, next]));
  return commands;
}

/**
 * Every config key with its default, those of a chain, an engine and an offer included.
 * @param {string} binary
 */
export function configOf(binary) {
  return Sandbox.use(async ({ folder }) => {
    const tables = '[chains.NAME]\n[engines.NAME]\n[offers.name]\nprice = 1\ndescription = "Work"\ncommand = ["cat"]\n';
    await execute(binary, ["--home", folder, "init", "agent"]);
    await writeFile(join(folder, "stoa.toml"), `name = "agent"\n${tables}`);
    const lines = (await execute(binary, ["--json", "--home", folder, "config", "get"])).stdout.trim().split("\n");
    return Object.fromEntries(lines.map((line) => JSON.parse(line)).map(({ key, value }) => [key, value]));
  });
}

/**
 * The schema of each MCP tool's arguments.
 * @param {string} binary
 * @returns {Promise<Record<string, any>>}
 */
export function toolsOf(binary) {
  return Sandbox.use(async (sandbox) => {
    const home = await sandbox.init(binary, "agent");
    const client = new Client({ name: "a test", version: "1" });
    await client.connect(new StdioClientTransport({ command: binary, args: ["mcp", "--home", home.folder] }));
    const { tools } = await client.listTools().finally(() => client.close());
    return Object.fromEntries(tools.map((tool) => [tool.name, tool.inputSchema]));
  });
}

/**
 * Adds the types that are seen at each path in some values. An amount is a "decimal".
 * @param {any[]} values
 * @param {string} path
 * @param {Record<string, string[]>} shape
 */
function addShape(values, path, shape) {
  if (values.length === 0) return shape;
  const types = values.map((value) => {
    if (value === undefined) return "absent";
    if (typeof value === "number") return "number";
    return typeof value === "string" && /^-?\d{1,20}$/.test(value) ? "decimal" : typeOf(value);
  });
  shape[path || "."] = [...new Set(types)].sort();
  addShape(values.filter(Array.isArray).flat(), `${path}[]`, shape);
  const objects = values.filter((value) => typeOf(value) === "object");
  for (const key of new Set(objects.flatMap(Object.keys))) {
    // A key that is a public key differs from run to run.
    if (!/^[0-9a-f]{64}$/.test(key)) addShape(objects.map((object) => object[key]), `${path}.${key}`, shape);
  }
  return shape;
}

/**
 * Runs the verbs that the story leaves out.
 * @param {Awaited<ReturnType<typeof playStory>>} story
 */
async function useOtherVerbs({ alice, bob, carol, dave }) {
  const [{ id }] = await alice.run("approve");
  await alice.run("approve", id, "--deny");
  await alice.run("status");
  await alice.run("rate", "bob");
  await alice.run("console", "--no-open");
  await alice.run("peer", "remove", "wallet");
  await bob.run("ledger", "audit");
  await bob.run("ledger", "clear", "alice");
  await bob.run("channel", "close", "alice");
  await bob.run("offer", "text.shout", "--withdraw");
  await carol.run("credit", "grant", "alice", "5", "--reason", "a gift");
  await carol.run("credit", "revoke", "alice", "--reason", "a mistake");
  await carol.run("unfollow", "alice");

  const note = JSON.stringify(await alice.one("query", "-t", "t=weather"));
  await writeFile(join(dave.sandbox.folder, "events.jsonl"), `${note}\n`);
  await dave.run("import", "events.jsonl");
  await dave.run("delete", "-k", "1");
  await dave.run("did", "resolve", (await dave.one("did", "new", "spare")).did);
  await dave.run("did", "deactivate", "spare");
  await dave.run("doctor");
  await dave.stop();
  await dave.configure({ "relay.read": "open", "relay.write": "open", "discovery.registration": "true" });
  await dave.start();
  await carol.run("sync", dave.id.url);
  await carol.run("register", dave.webUrl);
  await dave.stop();
  await dave.run("key", "decrypt");
  await dave.run("key", "encrypt", "--passphrase-file", "passphrase");
}

/**
 * The shape of what each verb prints under `--json`.
 * @param {string} binary
 * @param {string[]} verbs
 */
export function outputsOf(binary, verbs) {
  return Sandbox.use(async (sandbox) => {
    const story = await playStory(sandbox, binary);
    for (const home of [story.alice, story.bob]) await show(home);
    await useOtherVerbs(story);
    /** @type {Record<string, Record<string, string[]>>} */
    const shapes = {};
    // `configOf` covers the keys, and a verb with verbs under it prints nothing of its own.
    const leaves = verbs.filter((verb) => verb !== "stoa config get" && !verbs.some((other) => other.startsWith(`${verb} `)));
    for (const verb of leaves) {
      const runs = sandbox.transcript.filter(({ words }) => `stoa ${words.join(" ")} `.startsWith(`${verb} `));
      const results = runs.flatMap((run) => run.results);
      if (results.length > 0) shapes[verb] = addShape(results, "", {});
    }
    return shapes;
  });
}

/**
 * JSON with a line for each entry of the second level.
 * @param {any} value
 * @param {string} indent
 * @returns {string}
 */
function format(value, indent = "") {
  if (indent.length === 4 || typeOf(value) !== "object" || Object.keys(value).length === 0) return JSON.stringify(value);
  const lines = Object.entries(value).map(([key, item]) => `${indent}  ${JSON.stringify(key)}: ${format(item, `${indent}  `)}`);
  return `{\n${lines.join(",\n")}\n${indent}}`;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const [binary, folder] = process.argv.slice(2).map((path) => resolve(path));
  const commands = await commandsOf(binary);
  const config = await configOf(binary);
  const tools = await toolsOf(binary);
  const outputs = await outputsOf(binary, Object.keys(commands));
  for (const [name, value] of Object.entries({ commands, config, tools, outputs })) {
    await writeFile(join(folder, `${name}.json`), `${format(value)}\n`);
  }
}
