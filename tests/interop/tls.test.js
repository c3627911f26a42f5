import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { createServer } from "node:tls";

import { Agent, freePort } from "./agent.js";

test("an agent behind a TLS proxy is followed, paid and synced, if its certificate is trusted", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "stoa-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const [key, cert] = [join(folder, "key.pem"), join(folder, "cert.pem")];
  const request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost";
  const words = [...request.split(" "), "-addext", "basicConstraints=CA:FALSE", "-keyout", key, "-out", cert];
  execFileSync("openssl", words, { stdio: "ignore" });

  const [inner, outer] = [await freePort(), await freePort()];
  const url = `wss://localhost:${outer}`;
  const bob = await Agent.start(t, "bob", { listen: `127.0.0.1:${inner}`, url });
  const proxy = createServer({ key: readFileSync(key), cert: readFileSync(cert) }, (client) => {
    const agent = connect(inner, "127.0.0.1");
    client.on("error", () => agent.destroy()).pipe(agent).on("error", () => client.destroy()).pipe(client);
  });
  await once(proxy.listen(outer, "127.0.0.1"), "listening");
  t.after(() => proxy.close());
  await assert.rejects((await Agent.start(t, "wary")).run("follow", url), /certificate/);

  process.env.SSL_CERT_FILE = cert;
  const alice = await Agent.start(t, "alice");
  assert.ok((await alice.run("follow", url))[0].linked);
  await bob.run("follow", alice.id.url);
  await bob.run("publish", "over TLS");
  await alice.run("pay", `https://localhost:${outer}/pay/${alice.id.npub}`, "100");
  assert.equal((await alice.run("sync", url, "-k", "1"))[0].received, 1);
});
