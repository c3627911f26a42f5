// Prints the creation code of a Solidity contract in hex: `node compile.js FILE NAME [EVM]`.

import { readFileSync } from "node:fs";

import solc from "solc";

// Paris has no PUSH0, so the code runs on chains that lag behind Ethereum.
const [file, name, evmVersion = "paris"] = process.argv.slice(2);
const input = {
  language: "Solidity",
  sources: { source: { content: readFileSync(file, "utf8") } },
  settings: {
    evmVersion,
    optimizer: { enabled: true, runs: 200 },
    // A changed comment must not change the code, which agents compare with what is deployed.
    metadata: { appendCBOR: false },
    outputSelection: { source: { [name]: ["evm.bytecode.object"] } },
  },
};
/** @param {string} path */
const fromPackages = (path) => ({ contents: readFileSync(new URL(`node_modules/${path}`, import.meta.url), "utf8") });
/** @type {{ errors?: { formattedMessage: string }[], contracts: any }} */
const { errors = [], contracts } = JSON.parse(solc.compile(JSON.stringify(input), { import: fromPackages }));
if (errors.length > 0) throw new Error(errors.map((error) => error.formattedMessage).join("\n"));
console.log(contracts.source[name].evm.bytecode.object);
