import asyncio
from collections.abc import Iterator
from typing import Any

import pydantic_ai
import pytest
from pydantic_ai.messages import ModelMessage, ModelResponse, TextPart, ToolCallPart, ToolReturnPart
from pydantic_ai.models.function import AgentInfo, FunctionModel

import stoa
from stoa import Agent, AsyncAgent
from support import admin_url, home_of, wait_until


@pytest.fixture(scope="module")
def alice(bob: Agent) -> Iterator[Agent]:
    """A buyer of its own, with no prepaid credit left over from other tests."""
    with Agent.temporary("alma") as agent:
        agent.join(bob.invite())
        yield agent


@pytest.fixture(scope="module", autouse=True)
def whisper(alice: Agent, bob: Agent) -> None:
    bob.offer("text.whisper", price=25, description="Whispers politely")(lambda text: text.lower())
    wait_until(lambda: alice.find(capability="text.whisper"))


def test_a_token_spends_its_budget_and_does_nothing_else(alice: Agent) -> None:
    secret = alice.new_token("intern", budget="$0.00006")
    with Agent.connect(admin_url(alice), secret) as intern:
        assert [intern.hire("text.whisper", "A").output for _ in range(2)] == ["a", "a"]
        assert intern.budget_left() == 10
        with pytest.raises(stoa.OverLimitError):
            intern.hire("text.whisper", "A")
        with pytest.raises(stoa.RefusedError):
            intern.invite()
        assert stoa.Token("intern", 60, 50) in alice.tokens()

        alice.revoke_token("intern")
        with pytest.raises(stoa.RefusedError) as refusal:
            intern.find()
        assert secret not in repr(refusal.value)


def test_tools_need_a_budget(alice: Agent) -> None:
    no_budget: Any = None
    with pytest.raises(stoa.InvalidError):
        alice.tools(budget=no_budget)


def spendthrift(messages: list[ModelMessage], info: AgentInfo) -> ModelResponse:
    """A model that finds, and then hires until it is refused."""
    tools = {tool.name: tool for tool in info.function_tools}
    assert tools["hire"].parameters_json_schema["required"] == ["capability", "input"]
    assert (
        "plain words" in tools["find"].parameters_json_schema["properties"]["words"]["description"]
    )
    results = tool_results(messages)
    if not results:
        return ModelResponse([ToolCallPart("find", {"words": "whispers politely"})])
    if "error" in results[-1]:
        return ModelResponse([TextPart("done")])
    offer = results[0]["offers"][0]
    order = {"capability": offer["capability"], "seller": offer["seller"], "input": "HUSH"}
    return ModelResponse([ToolCallPart("hire", order)])


def tool_results(messages: list[ModelMessage]) -> list[Any]:
    return [it.content for one in messages for it in one.parts if isinstance(it, ToolReturnPart)]


@pytest.mark.parametrize("is_async", [False, True])
def test_a_framework_finds_and_hires_within_the_budget(alice: Agent, is_async: bool) -> None:
    async def run(tools: list[Any]) -> list[Any]:
        result = await pydantic_ai.Agent(FunctionModel(spendthrift), tools=tools).run("Whisper")
        return tool_results(result.all_messages())

    async def main() -> list[Any]:
        if is_async:
            async with AsyncAgent(home_of(alice)) as async_agent:
                return await run(await async_agent.tools(budget=60))
        with Agent(home_of(alice)) as agent:
            return await run(agent.tools(budget=60))

    tokens = alice.tokens()
    found, first, second, refused = asyncio.run(main())
    assert found["offers"][0]["untrusted_description"] == "Whispers politely"
    assert (first["untrusted_output"], first["budget_left"]) == ("hush", 35)
    assert (second["budget_left"], refused["error"]) == (10, "over_limit")
    assert alice.tokens() == tokens
