import asyncio
import threading
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest

import stoa
from stoa import Agent, AsyncAgent
from support import PATIENCE_SECONDS, home_of, wait_until


def test_a_piece_arrives_before_the_next_is_written(alice: Agent, bob: Agent) -> None:
    was_read = threading.Event()

    @bob.offer("text.pieces", price=5)
    def pieces(text: str) -> Iterator[str]:
        yield text
        assert was_read.wait(PATIENCE_SECONDS)
        yield "\n\N{SNOWMAN}"

    with alice.stream("text.pieces", "one") as output:
        assert next(output) == "one"
        was_read.set()
        assert list(output) == ["\n\N{SNOWMAN}"]
    assert output.job is not None
    assert (output.job.output, output.job.paid) == ("one\n\N{SNOWMAN}", 5)
    assert alice.hire("text.pieces", "two").output == "two\n\N{SNOWMAN}"


def test_leaving_the_loop_closes_the_sellers_generator(alice: Agent, bob: Agent) -> None:
    closed = threading.Event()

    @bob.offer("text.endless", price=5, time_limit="1h")
    def endless() -> Iterator[str]:
        try:
            while True:
                yield "more "
                time.sleep(0.02)
        finally:
            closed.set()

    output = alice.stream("text.endless")
    for _ in output:
        break
    assert closed.wait(PATIENCE_SECONDS)
    job = alice.hire("text.endless", request_id=output.request_id)
    assert (job.output[:5], job.paid) == ("more ", 5)


def test_leaving_an_async_loop_cancels_an_async_generator(alice: Agent, bob: Agent) -> None:
    closed = threading.Event()

    @bob.offer("text.pause", price=5, time_limit="1h")
    async def pause() -> AsyncIterator[str]:
        try:
            yield "first"
            await asyncio.Event().wait()
        finally:
            closed.set()

    async def main() -> None:
        async with AsyncAgent(home_of(alice)) as buyer:
            output = buyer.stream("text.pause")
            async for piece in output:
                assert piece == "first"
                break
            assert await asyncio.to_thread(closed.wait, PATIENCE_SECONDS)

    asyncio.run(main())


def test_a_stream_that_fails_raises(alice: Agent, bob: Agent) -> None:
    @bob.offer("text.broken", price=5)
    def broken() -> Iterator[str]:
        yield "so far"
        raise stoa.JobFailed("out of ink")

    with pytest.raises(stoa.RefusedError, match="out of ink"):
        list(alice.stream("text.broken"))


def test_an_endless_generator_ends_at_the_offers_size(alice: Agent, bob: Agent) -> None:
    @bob.offer("text.flood", price=5, max_output_bytes=100)
    def flood() -> Iterator[str]:
        while True:
            yield "more "

    with pytest.raises(stoa.RefusedError, match="max_output_bytes"):
        alice.hire("text.flood")


def test_events_are_published_and_queried(alice: Agent) -> None:
    content = "line\n\N{SNOWMAN}" * 20_000
    receipt = alice.publish(content, tags=[["t", "long"]], to="bob")
    events = alice.query({"#t": ["long"]}, at="bob")
    assert [(it["id"], it["content"]) for it in events] == [(receipt.id, content)]
    assert receipt.paid > 0
    assert events.paid > 0
    assert list(alice.query({"#t": ["long"], "kinds": [7]})) == []
    with pytest.raises(stoa.InvalidError):
        list(alice.query({"kinds": "one"}))


def test_a_subscription_is_ended_from_another_thread(alice: Agent, bob: Agent) -> None:
    seen: list[str] = []
    bob.publish("old", tags=[["t", "live"]])
    with ThreadPoolExecutor(1) as thread, alice.subscribe({"#t": ["live"]}, at="bob") as events:
        reading = thread.submit(lambda: seen.extend(it["content"] for it in events))
        wait_until(lambda: seen == ["old"])
        bob.publish("new", tags=[["t", "live"]])
        wait_until(lambda: seen == ["old", "new"])
    assert reading.result() is None


def test_a_subscription_outlasts_a_wait_that_timed_out(bob: Agent) -> None:
    async def main() -> None:
        async with AsyncAgent(home_of(bob)) as agent, agent.subscribe({"#t": ["late"]}) as events:
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(anext(events), 0.01)
            await agent.publish("at last", tags=[["t", "late"]])
            assert (await anext(events))["content"] == "at last"

    asyncio.run(main())
