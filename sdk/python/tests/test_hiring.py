import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest

import stoa
from stoa import Agent, AsyncAgent
from support import PATIENCE_SECONDS, home_of, net_spent, wait_until


def shout(text: str) -> str:
    """Rewrites text in capital letters"""
    return text.upper()


def test_a_hire_shows_in_the_listing_the_jobs_and_the_books(alice: Agent, bob: Agent) -> None:
    bob.offer("text.shout", price="$0.001", tags=["loud"])(shout)
    spent = net_spent(alice, bob)
    job = alice.hire("text.shout", "hello")
    assert (job.output, job.paid, job.seller, job.tried) == ("HELLO", 1000, "bob", [])

    [listing] = alice.find("capital letters", tags=["loud"])
    assert (listing.description, listing.price, listing.down) == (shout.__doc__, 1000, False)
    assert net_spent(alice, bob) == spent + 1000
    assert alice.balances().peers["bob"] == -bob.balances().peers["alice"] < 0
    assert job.id in [it.id for it in bob.jobs() if it.side == "sold"]
    assert alice.job(job.id).output == "HELLO"
    assert alice.hire("text.shout", "you", seller=bob.status().pubkey).output == "YOU"


def test_errors_come_by_kind(alice: Agent, bob: Agent) -> None:
    bob.offer("text.dear", price=100)(shout)
    with pytest.raises(stoa.OverLimitError):
        alice.hire("text.dear", "a", max=99)
    with pytest.raises(stoa.UnknownAgentError):
        alice.hire("text.dear", "a", seller="nobody")
    wrong: list[tuple[object, Any, str]] = [
        ("a", {"max": 0.01}, r'"0.01USD" or "\$0.01"'),
        ("a", {"maximum": 1}, "no option maximum"),
        ("a", {"request_id": ""}, "request id"),
        ("\ud800", {}, "surrogate"),
        (object(), {}, "JSON"),
        (float("nan"), {}, "JSON"),
    ]
    for input, options, cause in wrong:
        with pytest.raises(stoa.InvalidError, match=cause):
            alice.hire("text.dear", input, **options)
    with pytest.raises(stoa.InvalidError):
        bob.offer("Not a name", price=1)(shout)


def test_a_request_id_is_charged_once(alice: Agent, bob: Agent) -> None:
    runs = []

    @bob.offer("text.once", price=7)
    def once(text: str) -> str:
        runs.append(text)
        return str(len(runs))

    spent = net_spent(alice, bob)
    first = alice.hire("text.once", "a")
    again = alice.hire("text.once", "a", request_id=first.request_id)
    assert (again.id, again.output, net_spent(alice, bob)) == (first.id, "1", spent + 7)
    assert alice.hire("text.once", "a").output == "2"
    with pytest.raises(stoa.InvalidError, match="another request"):
        alice.hire("text.once", "b", request_id=first.request_id)


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (stoa.InvalidInput("too short"), "too short"),
        (stoa.JobFailed("out of paper"), "out of paper"),
        (KeyError("secret"), "function failed"),
        (stoa.InvalidError("secret"), "function failed"),
        (SystemExit("secret"), "function failed"),
        (StopIteration("secret"), "function failed"),
        (asyncio.CancelledError("secret"), "function failed"),
    ],
    ids=repr,
)
def test_a_failure_is_free_and_tells_only_what_the_seller_meant_to(
    alice: Agent, bob: Agent, error: BaseException, told: str
) -> None:
    name = f"text.fail.{type(error).__name__.lower()}"

    @bob.offer(name, price=9)
    def fail(text: str) -> str:
        raise error

    spent = net_spent(alice, bob)
    with pytest.raises(stoa.RefusedError, match=told) as refusal:
        alice.hire(name, "a")
    assert "secret" not in str(refusal.value)
    assert net_spent(alice, bob) == spent


@pytest.mark.parametrize("result", [5, "\ud800", "a" * 5_000_000], ids=["type", "text", "size"])
def test_a_result_that_cannot_be_given_fails_its_job(alice: Agent, bob: Agent, result: Any) -> None:
    @bob.offer("text.misfit", price=1)
    def misfit(text: str) -> str:
        return result  # type: ignore[no-any-return]

    with pytest.raises(stoa.RefusedError, match=r"function failed|cannot be sent"):
        alice.hire("text.misfit", "a")


def test_threads_hire_and_jobs_run_side_by_side(alice: Agent, bob: Agent) -> None:
    together = threading.Barrier(8, timeout=PATIENCE_SECONDS)

    @bob.offer("text.together", price=0, parallel=8)
    def meet(text: str) -> str:
        together.wait()
        return f"{text} {stoa.current_job().payer}"

    with ThreadPoolExecutor(8) as threads:
        jobs = list(threads.map(lambda n: alice.hire("text.together", str(n)), range(8)))
    assert [job.output for job in jobs] == [f"{n} {alice.status().pubkey}" for n in range(8)]


def test_the_sync_agent_works_inside_a_running_loop(alice: Agent, bob: Agent) -> None:
    async def cell() -> str:
        with Agent(home_of(bob)) as attached:
            attached.offer("text.cell", price=1)(shout)
            return alice.hire("text.cell", "a").output

    assert asyncio.run(cell()) == "A"


def test_an_async_function_runs_on_its_programs_loop(alice: Agent, bob: Agent) -> None:
    async def main() -> None:
        loop = asyncio.get_running_loop()
        async with AsyncAgent(home_of(bob)) as seller, AsyncAgent(home_of(alice)) as buyer:

            @seller.offer("text.here", price=1)
            async def here() -> bool:
                return asyncio.get_running_loop() is loop

            assert [it.name for it in await seller.find(capability="text.here")] == ["text.here"]
            assert (await buyer.hire("text.here")).json() is True

    asyncio.run(main())


def test_a_call_that_would_deadlock_is_refused(alice: Agent, bob: Agent) -> None:
    @bob.offer("text.inward", price=1)
    async def inward() -> str:
        with pytest.raises(stoa.InvalidError, match="to_thread"):
            bob.status()
        return (await asyncio.to_thread(bob.status)).name

    assert alice.hire("text.inward").output == "bob"


def test_a_job_past_its_time_limit_is_cancelled(alice: Agent, bob: Agent) -> None:
    cancelled = []

    @bob.offer("text.stuck_sync", price=1, time_limit=1)
    def stuck_sync() -> None:
        cancelled.append(stoa.current_job().cancelled.wait(PATIENCE_SECONDS))

    @bob.offer("text.stuck_async", price=1, time_limit=1)
    async def stuck_async() -> None:
        try:
            await asyncio.Event().wait()
        finally:
            cancelled.append(True)

    for name in "text.stuck_sync", "text.stuck_async":
        with pytest.raises(stoa.RefusedError):
            alice.hire(name)
    wait_until(lambda: cancelled == [True, True])


def test_an_offer_is_replaced_by_its_name_and_withdrawn(alice: Agent, bob: Agent) -> None:
    bob.offer("text.edition", price=1)(lambda text: "first")
    bob.offer("text.edition", price=1)(lambda text: "second")
    assert {alice.hire("text.edition").output for _ in range(4)} == {"second"}
    assert bob.withdraw("text.edition") == ["text.edition@v1"]
    wait_until(lambda: not alice.find(capability="text.edition"))


def test_examples_are_searched_and_the_nearest_are_marked(alice: Agent, bob: Agent) -> None:
    sell = bob.offer(
        "x.leaf", price=5, description="Reads leaves", examples=["my fern is drooping"]
    )
    sell(lambda text: text)
    wait_until(lambda: alice.find("drooping fern"))
    wish = "polish eleven brass door handles beside ferns"
    assert alice.find(wish) == []
    assert [(it.name, it.weak) for it in alice.find(wish, nearest=True)] == [("x.leaf", True)]
