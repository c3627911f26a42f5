// A real chain that passes for Base Sepolia, with a token like USDC at USDC's address there.

import { execFile, spawn } from "node:child_process";
import { existsSync, readdirSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { createTestClient, createWalletClient, erc20Abi, http, parseAbi, parseEther, publicActions, walletActions } from "viem";
import { generatePrivateKey, privateKeyToAccount } from "viem/accounts";
import { baseSepolia } from "viem/chains";

import { eventually, freePort } from "./agent.js";

export const USDC = "0x036CbD53842c5426634e7929541eC2318f3dCF7e";
export const NETWORK = "eip155:84532";

/** How often viem asks for a receipt. Its default of seconds would hide all else in a benchmark. */
const POLLING_MS = 50;
const HERE = fileURLToPath(new URL(".", import.meta.url));

/** @typedef {{ after: (cleanUp: () => unknown) => void }} Scope A test, or whatever else ends. */
/** @typedef {`0x${string}`} Address */

export class Anvil {
  /** @param {string} url */
  constructor(url) {
    this.url = url;
    this.options = { chain: baseSepolia, transport: http(url, { retryCount: 0 }), pollingInterval: POLLING_MS };
    this.client = createTestClient({ ...this.options, mode: "anvil" }).extend(publicActions).extend(walletActions);
  }

  /** @param {Scope} scope */
  static async start(scope) {
    const packages = `${HERE}node_modules/@foundry-rs`;
    const program = readdirSync(packages).map((name) => `${packages}/${name}/bin/anvil`).find(existsSync);
    const port = await freePort();
    const node = spawn(String(program), ["--port", String(port), "--chain-id", String(baseSepolia.id)], { stdio: "ignore" });
    scope.after(() => node.kill());
    const compiling = promisify(execFile)(process.execPath, ["compile.js", "TestUsdc.sol", "TestUsdc", "cancun"], { cwd: HERE });
    const anvil = new Anvil(`http://127.0.0.1:${port}`);
    await eventually(() => anvil.client.getChainId().catch(() => false));
    const { data: bytecode } = await anvil.client.call({ data: `0x${(await compiling).stdout.trim()}` });
    await anvil.client.setCode({ address: USDC, bytecode: /** @type {Address} */ (bytecode) });
    return anvil;
  }

  /**
   * Gives a wallet coin for gas, and tokens.
   * @param {Address} address
   * @param {bigint} tokens
   */
  async fund(address, tokens) {
    await this.client.setBalance({ address, value: parseEther("1") });
    const [account] = await this.client.getAddresses();
    const abi = parseAbi(["function mint(address to, uint256 amount)"]);
    const hash = await this.client.writeContract({ account, address: USDC, abi, functionName: "mint", args: [address, tokens] });
    await eventually(() => this.client.getTransactionReceipt({ hash }).catch(() => false));
  }

  /** @param {bigint} tokens */
  async newWallet(tokens) {
    const key = generatePrivateKey();
    const account = privateKeyToAccount(key);
    await this.fund(account.address, tokens);
    return { key, account, client: createWalletClient({ ...this.options, account }).extend(publicActions) };
  }

  /** @param {Address} address */
  async tokensOf(address) {
    return Number(await this.client.readContract({ address: USDC, abi: erc20Abi, functionName: "balanceOf", args: [address] }));
  }

  /** The settings with which an agent uses it for x402. */
  get settings() {
    const table = { rpc: this.url, id: baseSepolia.id, token: USDC, rate: 1, confirmations: 1, poll: "1s" };
    const keys = Object.entries(table).map(([key, value]) => [`chains.usdc.${key}`, value]);
    return { ...Object.fromEntries(keys), "x402.chain": "usdc", "market.model": "none" };
  }
}
