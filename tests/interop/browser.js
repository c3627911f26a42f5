// Starts the Chromium that is installed, with no screen and no traffic of its own, and opens consoles in it.

import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

import { chromium } from "playwright-core";

/** @param {{ after: (work: () => unknown) => void }} test It closes when this ends. */
export async function startBrowser(test) {
  const places = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
  const browser = await chromium.launch({
    executablePath: places.find((place) => existsSync(place)),
    // As root it cannot start in its sandbox.
    chromiumSandbox: process.getuid?.() !== 0,
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
  test.after(() => browser.close());
  return browser;
}

/**
 * Opens an agent's console, and keeps the origins that it asks and the errors that it throws.
 * @param {import("playwright-core").Browser} browser
 * @param {import("./agent.js").Agent} agent
 */
export async function openConsole(browser, agent) {
  const [{ url }] = await agent.run("console", "--no-open");
  const page = await (await browser.newContext()).newPage();
  page.setDefaultTimeout(90_000);
  const origins = new Set();
  /** @type {Error[]} */
  const faults = [];
  page.on("request", (request) => origins.add(new URL(request.url()).origin));
  page.on("pageerror", (error) => faults.push(error));
  const watching = page.waitForResponse(/\/v1\/packets/);
  await page.goto(url);
  await watching;
  return { page, url, origins, faults };
}
