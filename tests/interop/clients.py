"""Other people's Python clients, each used as its documentation shows. The first argument names one."""

import asyncio
import json
import sys

import httpx


def paying_client(key):
    from eth_account import Account
    from x402 import x402Client
    from x402.http.clients import x402HttpxClient
    from x402.mechanisms.evm import EthAccountSigner
    from x402.mechanisms.evm.exact.register import register_exact_evm_client

    client = x402Client()
    register_exact_evm_client(client, EthAccountSigner(Account.from_key(key)))
    return x402HttpxClient(client, timeout=90)


async def by_x402(url, key, text):
    async with paying_client(key) as http:
        response = await http.post(url, content=text)
        return (await response.aread()).decode()


async def by_a2a(url, key):
    from a2a.client import ClientConfig, create_client
    from a2a.types import (
        CancelTaskRequest,
        GetTaskRequest,
        Message,
        Part,
        Role,
        SendMessageConfiguration,
        SendMessageRequest,
        TaskState,
    )

    async def send(http, skill, text, streaming=False, **configuration):
        config = ClientConfig(httpx_client=http, streaming=streaming)
        client = await create_client(url, client_config=config)
        message = Message(
            message_id=text,
            role=Role.ROLE_USER,
            parts=[Part(text=text)],
            metadata={"skill": skill},
        )
        request = SendMessageRequest(
            message=message, configuration=SendMessageConfiguration(**configuration)
        )
        return client, [event async for event in client.send_message(request)]

    async with httpx.AsyncClient(timeout=90) as free, paying_client(key) as paying:
        client, [sent] = await send(paying, "text.shout", "paid")
        again = await client.get_task(GetTaskRequest(id=sent.task.id))
        _, events = await send(free, "text.copy", "streamed", streaming=True)
        pieces = [
            part.text for it in events for part in it.artifact_update.artifact.parts
        ]
        client, [slow] = await send(free, "text.slow", "x", return_immediately=True)
        cancelled = await client.cancel_task(CancelTaskRequest(id=slow.task.id))
        states = [again, slow.task, cancelled, events[-1].status_update]
        return json.dumps(
            [again.artifacts[0].parts[0].text, "".join(pieces)]
            + [TaskState.Name(it.status.state) for it in states]
        )


async def by_openai(url, key):
    from openai import AsyncOpenAI

    client = AsyncOpenAI(base_url=url, api_key=key)
    asked = {"model": "text.chat", "messages": [{"role": "user", "content": "hi"}]}
    whole = await client.chat.completions.with_raw_response.create(**asked)
    answer = whole.parse()
    stream = await client.chat.completions.create(**asked, stream=True)
    pieces = [chunk.choices[0].delta.content or "" async for chunk in stream]
    return json.dumps(
        [
            [model.id async for model in client.models.list()],
            answer.choices[0].message.content,
            answer.usage.total_tokens,
            whole.headers["stoa-paid"],
            "".join(pieces),
        ]
    )


CLIENTS = {"x402": by_x402, "a2a": by_a2a, "openai": by_openai}

if __name__ == "__main__":
    print(asyncio.run(CLIENTS[sys.argv[1]](*sys.argv[2:])))
