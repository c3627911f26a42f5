// Starts the Chromium that is installed, with no screen and no traffic of its own.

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
    args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
  test.after(() => browser.close());
  return browser;
}
