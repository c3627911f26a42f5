import assert from "node:assert/strict";
import { readFile, readdir } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";

import { Validator } from "@seriousme/openapi-schema-validator";
import Ajv from "ajv/dist/2020.js";

import { Agent } from "./agent.js";

/** Every path that a file in the folder gives a route. */
async function routesIn(folder) {
  const names = (await readdir(folder, { recursive: true })).filter((name) => name.endsWith(".rs"));
  const files = await Promise.all(names.map((name) => readFile(join(folder, name), "utf8")));
  const found = (pattern) => [...files.join().matchAll(pattern)].map((match) => match[1]);
  return [...found(/\.route\(\s*"([^"]+)"/g), ...found(/Route::(?:Get|Post|PostOnce)\("([^"]+)"/g).map((name) => `/v1/${name}`)];
}

test("the OpenAPI description is valid, complete and true", async (t) => {
  const [alice, bob] = await Promise.all(["alice", "bob"].map((name) => Agent.start(t, name, { "market.model": "none" })));
  const { url, token } = JSON.parse(await readFile(join(alice.home, "admin.json"), "utf8"));
  const validator = new Validator();
  assert.deepEqual(await validator.validate(await (await fetch(`${url}/openapi.yaml`)).text()), { valid: true });
  const { paths } = validator.resolveRefs();
  const routes = (await Promise.all(["admin", "listener", "monitor", "verbs"].map((name) => routesIn(`../../src/${name}`)))).flat();
  assert.ok(routes.length > 60);
  assert.deepEqual(routes.filter((route) => !paths[route]), []);

  await bob.run("follow", alice.id.url);
  await bob.run("offer", "text.shout", "Shouts", "--price", "25", "--floor", "20", "--", "tr", "a-z", "A-Z");
  const ajv = new Ajv({ strict: false });
  const call = async (method, path, body) => {
    const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
    return fetch((path.startsWith("/v1/") ? url : alice.webUrl) + path, { method, headers, body: JSON.stringify(body) });
  };
  const conforms = (schema, value, path) => assert.ok(ajv.validate(schema, value), `${path}: ${ajv.errorsText()} in ${JSON.stringify(value)}`);

  // In the order of the description, whose examples are one story. It ends with the unfollow.
  const story = Object.entries(paths).filter(([path]) => path.startsWith("/v1/") && !path.includes("{"));
  story.sort(([one], [other]) => Number(one === "/v1/unfollow") - Number(other === "/v1/unfollow"));
  for (const [path, methods] of story) {
    for (const [method, operation] of Object.entries(methods)) {
      const request = operation.requestBody?.content["application/json"];
      if (request && !("example" in request)) {
        assert.ok([400, 422].includes((await call("POST", path, 7)).status), path);
        continue;
      }
      const body = request && JSON.parse(JSON.stringify(request.example).replace("wss://bob.example.com", bob.id.url));
      if (request) conforms(request.schema, body, path);
      const [response, { content }] = [await call(method.toUpperCase(), path, body), operation.responses[200]];
      if (!response.ok) assert.fail(`${path}: ${await response.text()}`);
      assert.deepEqual([response.headers.get("content-type")], Object.keys(content), path);
      if (content["application/json"]) conforms(content["application/json"].schema, await response.json(), path);
      else await response.body.cancel();
    }
  }
  const file = await (await call("POST", "/v1/files", "bytes")).json();
  assert.equal(await (await call("GET", `/v1/files/${file.sha256}`)).text(), '"bytes"');
  for (const [path, { get }] of Object.entries(paths).filter(([path, { get, servers }]) => get && servers?.[0].url.endsWith("7700") && !path.includes("{"))) {
    assert.ok((await call("GET", path)).status in get.responses, path);
  }
});
