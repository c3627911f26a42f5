// The package as a user gets it: packed, installed in a new project, and run as the docs show.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdir, readFile, readdir, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { STOA, newFolder } from "./support.js";

const PACKAGE = fileURLToPath(new URL("../../", import.meta.url));
const MODULES = join(PACKAGE, "node_modules");
const FIRST_PROGRAM = `
import { Agent } from "stoa-agent";

const bob = await Agent.temporary("bob");
const alice = await Agent.temporary("alice");
await bob.offer("text.shout", { price: 25, description: "Rewrites text in capital letters" }, (text) => text.toUpperCase());
await alice.join(await bob.invite());
const job = await alice.hire("text.shout", "hello");
console.log(job.output, job.paid);
await alice.close();
await bob.close();
`;

const project = await newFolder();

async function run(
  program: string,
  args: string[],
  options: { cwd?: string; env?: NodeJS.ProcessEnv } = {},
) {
  const running = promisify(execFile)(program, args, {
    cwd: project,
    timeout: 180_000,
    ...options,
  });
  const { stdout } = await running.catch((error: unknown) => {
    const { message, stdout } = error as { message: string; stdout: string };
    throw new Error(message + stdout);
  });
  return stdout;
}

async function compile(files: string[], ...flags: string[]) {
  const options = ["--strict", "--target", "es2022", "--module", "nodenext", ...flags];
  await run(process.execPath, [join(MODULES, "typescript/bin/tsc"), ...options, ...files]);
}

async function blocksOf(page: string): Promise<string[]> {
  const text = await readFile(join(PACKAGE, "../..", page), "utf8");
  return [...text.matchAll(/^```ts\n(.*?)^```/gms)].map(([, code = ""]) => code);
}

await run("npm", ["pack", "--pack-destination", project], { cwd: PACKAGE });
const [tarball = ""] = await readdir(project);
await writeFile(join(project, "package.json"), JSON.stringify({ private: true, type: "module" }));
await run("npm", ["install", "--prefer-offline", "--no-audit", "--no-fund", `./${tarball}`]);

test("the first program compiles and runs with nothing but the binary on PATH", async () => {
  await writeFile(join(project, "first.ts"), FIRST_PROGRAM);
  // With no types of Node installed, and with the package's declarations checked.
  await compile(["first.ts"], "--skipDefaultLibCheck");

  const bin = join(project, "bin");
  await mkdir(bin);
  const env = { PATH: bin, STOA_MARKET__MODEL: "none" };
  const runFirst = () => run(process.execPath, ["first.js"], { env });
  await assert.rejects(runFirst(), /cannot run the stoa program "stoa": it was not found/);
  await symlink(STOA, join(bin, "stoa"));
  assert.equal(await runFirst(), "HELLO 25\n");
});

test("the programs in the docs compile, run, and print what their comments say", async (t) => {
  const manual = await blocksOf("docs/typescript.md");
  const readme = await blocksOf("README.md");
  // A block of the manual that imports nothing is a fragment.
  const wholePrograms = manual.filter((code) => code.includes('from "stoa-agent"'));
  assert(wholePrograms.length > 0);
  assert(readme.length > 0);
  const programs = [
    ...wholePrograms.map((code, index) => ({ name: `manual-${index + 1}`, code })),
    ...readme.map((code, index) => ({ name: `readme-${index + 1}`, code })),
  ];

  await symlink(join(MODULES, "zod"), join(project, "node_modules/zod"));
  for (const { name, code } of programs) await writeFile(join(project, `${name}.ts`), code);
  const files = programs.map(({ name }) => `${name}.ts`);
  await compile(files, "--skipLibCheck", "--types", "node", "--typeRoots", join(MODULES, "@types"));

  for (const { name, code } of programs) {
    await t.test(name, async () => {
      const printed = await run(process.execPath, [`${name}.js`]);
      const said = [...code.matchAll(/console\.log\(.*; +\/\/ (.*)/g)].map(([, line]) => line);
      for (const line of said) assert(printed.split("\n").includes(line ?? ""), printed);
    });
  }
});
