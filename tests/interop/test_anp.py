"""The ANP SDK against a real agent, over TLS. STOA names the command, and SSL_CERT_FILE a
certificate for localhost with its key, which both ends trust."""

import asyncio
import base64
import contextlib
import json
import os
import random
import socket
import ssl
import tempfile
import unittest
from pathlib import Path

import aiohttp
from aiohttp import web
from anp.anp_crawler.anp_crawler import ANPCrawler
from anp.authentication import (
    DIDWbaAuthHeader,
    DidWbaVerifier,
    DidWbaVerifierConfig,
    DidWbaVerifierError,
    create_did_wba_document,
)
from anp.authentication.did_resolver import resolve_did_document
from anp.authentication.did_transition import verify_transition_hop
from anp.authentication.did_wba import _extract_public_key
from anp.proof import verify_w3c_proof

TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
TLS.load_cert_chain(os.environ["SSL_CERT_FILE"])
# They lie below those that the system hands out, so no other socket is given one meanwhile.
PORTS = iter(random.sample(range(10_000, 32_000), 1000))


def free_port():
    for port in PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")


async def pipe(reader, writer):
    try:
        while data := await reader.read(65536):
            writer.write(data)
    except OSError:
        pass
    finally:
        writer.close()


class Anp(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.http = await self.enterAsyncContext(aiohttp.ClientSession())
        self.documents, self.logins = {}, []
        await self.start_agent()
        await self.start_server()

    async def spawn(self, *words):
        return await asyncio.create_subprocess_exec(
            os.environ["STOA"], "--json", "--home", self.folder / "home", *words,
            stdout=asyncio.subprocess.PIPE,
        )  # fmt: skip

    async def stoa(self, *words):
        process = await self.spawn(*words)
        output, _ = await process.communicate()
        self.assertEqual(process.returncode, 0, output)
        return [json.loads(line) for line in output.splitlines()]

    async def start_agent(self):
        inner, outer = free_port(), free_port()
        self.agent = f"https://localhost:{outer}"
        await self.stoa("init", "alice", "--listen", f"127.0.0.1:{inner}")
        await self.stoa("config", "set", "url", self.agent)
        await self.stoa("config", "set", "allow_private_urls", "true")
        await self.stoa(
            "offer", "text.copy", "Copies text", "--price", "5", "--", "cat"
        )
        running = await self.spawn("run")
        self.addAsyncCleanup(running.wait)
        self.addCleanup(running.kill)
        await running.stdout.readline()

        async def relay(reader, writer):
            behind = await asyncio.open_connection("127.0.0.1", inner)
            await asyncio.gather(pipe(reader, behind[1]), pipe(behind[0], writer))

        proxy = await asyncio.start_server(relay, "127.0.0.1", outer, ssl=TLS)
        self.addCleanup(proxy.close)
        self.own = (await self.stoa("did"))[0]

    async def start_server(self):
        secret = "a secret of at least thirty-two bytes"
        verifier = DidWbaVerifier(DidWbaVerifierConfig(secret, secret, "HS256"))

        async def answer(request):
            if request.path in self.documents:
                return web.json_response(self.documents[request.path])
            body = await request.read()
            try:
                login = await verifier.verify_request(
                    request.method, str(request.url), request.headers, body
                )
            except DidWbaVerifierError as error:
                return web.Response(status=error.status_code, headers=error.headers)
            self.logins.append((login["did"], login["auth_scheme"]))
            reply = {"name": "Guarded", "echo": body.decode()}
            if request.path == "/rpc":
                person = request.headers.get("Human-Authorization")
                reply = {"result": {**json.loads(body), "person": person}}
            return web.json_response(reply, headers=login["response_headers"])

        runner = web.ServerRunner(web.Server(answer), shutdown_timeout=0.1)
        await runner.setup()
        self.addAsyncCleanup(runner.cleanup)
        self.port = free_port()
        await web.TCPSite(runner, "127.0.0.1", self.port, ssl_context=TLS).start()
        self.server = f"https://localhost:{self.port}"

    def new_identity(self, profile):
        """Gives the DID, and the files of its document and key."""
        document, keys = create_did_wba_document(
            "localhost", port=self.port, path_segments=["user"], did_profile=profile
        )
        self.documents["/" + "/".join(document["id"].split(":")[3:]) + "/did.json"] = (
            document
        )
        files = [self.folder / f"{profile}.{ending}" for ending in ("json", "pem")]
        files[0].write_text(json.dumps(document))
        files[1].write_bytes(keys["key-1"][0])
        return document["id"], [str(file) for file in files]

    async def test_the_sdk_resolves_the_agents_did_through_a_rotation(self):
        # The SDK takes no did:web on localhost.
        document = await resolve_did_document(self.own["did"], verify_proof=True)
        self.assertEqual(
            document["service"][0]["serviceEndpoint"], f"{self.agent}/ad.json"
        )
        successor = (await self.stoa("did", "rotate"))[0]["did"]
        old, new = [
            await resolve_did_document(did) for did in (self.own["did"], successor)
        ]
        self.assertEqual(verify_transition_hop(old, new).assurance, "verified")

    async def test_the_sdk_logs_in_with_each_kind_of_key_and_header(self):
        url = f"{self.agent}/anp/login"

        async def post(headers, body=b"{}"):
            async with self.http.post(url, headers=headers, data=body) as response:
                return response.status, await response.json(), dict(response.headers)

        for profile in ("e1", "k1", "plain_legacy"):
            did, files = self.new_identity(profile)
            for mode in ("http_signatures", "legacy_didwba"):
                with self.subTest(profile=profile, mode=mode):
                    client = DIDWbaAuthHeader(*files, auth_mode=mode)
                    signed = client.get_auth_header(url, method="POST", body=b"{}")
                    if mode == "http_signatures":
                        self.assertEqual((await post(signed, b"[]"))[0], 401)
                    status, answer, headers = await post(signed)
                    self.assertEqual((status, answer), (200, {"did": did}))
                    self.assertEqual((await post(signed))[0], 401)
                    self.assertTrue(client.update_token(url, headers))
                    self.assertEqual(
                        (await post(client.get_auth_header(url)))[1], {"did": did}
                    )

    async def test_the_sdk_reads_and_checks_the_agents_description(self):
        crawler = ANPCrawler(*self.new_identity("e1")[1])
        page, _ = await crawler.fetch_text(
            f"{self.agent}/.well-known/agent-descriptions"
        )
        content, _ = await crawler.fetch_text(
            json.loads(page["content"])["items"][0]["@id"]
        )
        description = json.loads(content["content"])
        self.assertEqual(description["products"][0]["name"], "text.copy@v1")
        document = await resolve_did_document(description["did"])
        key = _extract_public_key(document["verificationMethod"][0])
        self.assertTrue(verify_w3c_proof(description, key))
        self.assertFalse(verify_w3c_proof({**description, "name": "mallory"}, key))

    async def test_the_agent_logs_in_to_a_server_built_on_the_sdk(self):
        first = await self.stoa(
            "fetch", f"{self.server}/private?a=b", "--data", '{"n":1}'
        )
        self.assertEqual(json.loads(first[0]["body"])["echo"], '{"n":1}')
        await self.stoa("fetch", f"{self.server}/private")
        did = self.own["did"]
        self.assertEqual(self.logins, [(did, "http_signatures"), (did, "bearer")])

        self.documents["/.well-known/agent-descriptions"] = {
            "items": [{"@id": "/ad.json"}]
        }
        self.assertEqual((await self.stoa("discover", self.server))[0]["agents"], 1)
        theirs = self.new_identity("e1")[0]
        self.assertEqual((await self.stoa("did", "resolve", theirs))[0]["id"], theirs)

    async def test_the_sdk_calls_an_offer_on_its_prepaid_credit(self):
        did, files = self.new_identity("e1")
        crawler = ANPCrawler(*files)
        _, tools = await crawler.fetch_text(f"{self.agent}/ad.json")
        self.assertEqual([tool["function"]["name"] for tool in tools], ["text_copy"])
        refused = await crawler.execute_tool_call("text_copy", {"input": "hi"})
        self.assertIn("prepaid credit", refused["error"])

        await self.stoa("credit", "grant", did, "7", "--reason", "a test")
        done = await crawler.execute_tool_call("text_copy", {"input": "hi"})
        self.assertEqual(done["result"], "hi")
        [credit] = await self.stoa("credit", "show", did)
        self.assertEqual(credit["credit"], "2")

    async def test_the_agent_hires_a_method_as_any_identity(self):
        def interface(name, **more):
            method = {"name": name, "params": [{"name": "city", "schema": {}}]}
            servers = [{"url": f"{self.server}/rpc"}]
            self.documents[f"/{name}.json"] = {
                "openrpc": "1.3.2",
                "servers": servers,
                "methods": [method],
            }
            return {"protocol": "openrpc", "url": f"/{name}.json", **more}

        self.documents["/ad.json"] = {
            "name": "Hotel",
            "interfaces": [
                interface("look"),
                interface("book", humanAuthorization=True),
            ],
        }
        await self.stoa("config", "set", "approval.wait", "0s")

        async def hire(method, *flags):
            words = ["hire", method, "Oslo", "--from", f"{self.server}/ad.json", *flags]
            return json.loads((await self.stoa(*words))[0]["result"]["content"])

        # An identity may not share the agent's host, so this one has the same server's address.
        host = f"https://127.0.0.1:{self.port}"
        [other] = await self.stoa("did", "new", "travel", "--host", host)
        path = "/".join(other["did"].split(":")[3:])
        self.documents[f"/{path}/did.json"] = other["documents"][0]
        self.assertEqual((await hire("look"))["params"], {"city": "Oslo"})
        await hire("look", "--as", "travel")
        callers = [did for did, _ in self.logins]
        self.assertEqual(callers, [self.own["did"], other["did"]])

        passphrase = self.folder / "passphrase"
        passphrase.write_text("a long passphrase")
        signing = ["--passphrase-file", str(passphrase)]
        await self.stoa("approve", "--setup", *signing)
        with self.assertRaises(AssertionError):
            await hire("book")
        self.assertEqual(len(self.logins), 2)
        [waiting] = await self.stoa("approve")
        await self.stoa("approve", waiting["id"], *signing)
        person = (await hire("book"))["person"]
        self.assertIn(f'keyid="{self.own["did"]}#human"', person)
        statement = base64.b64encode(waiting["statement"].encode()).decode()
        self.assertIn(f'statement="{statement}"', person)


if __name__ == "__main__":
    unittest.main()
