// Prints the creation code of a Solidity contract in hex: `node compile.js FILE NAME`.

import { readFileSync } from "node:fs";

import solc from "solc";

const [file, name] = process.argv.slice(2);
const input = {
  language: "Solidity",
  sources: { source: { content: readFileSync(file, "utf8") } },
  settings: {
    // Without PUSH0, so that it runs on chains that lag behind Ethereum.
    evmVersion: "paris",
    optimizer: { enabled: true, runs: 200 },
    // A changed comment must not change the code, which agents compare with what is deployed.
    metadata: { appendCBOR: false },
    outputSelection: { "*": { "*": ["evm.bytecode.object"] } },
  },
};
/** @type {{ errors?: { formattedMessage: string }[], contracts: any }} */
const { errors = [], contracts } = JSON.parse(solc.compile(JSON.stringify(input)));
if (errors.length > 0) throw new Error(errors.map((error) => error.formattedMessage).join("\n"));
console.log(contracts.source[name].evm.bytecode.object);
