"""Times hires from Python of a Python function, across one loopback link.

    STOA=target/release/stoa PYTHONPATH=sdk/python/src python sdk/python/bench/hire.py

The buyer and the function are in this one process, and each has its own agent.
"""

import argparse
import asyncio
import statistics
import time

from stoa import Agent, AsyncAgent

AT_ONCE = 64
WARM_UP = 50
CONFIG = {
    "market.model": "none",
    "credit.follow": "$1000",
    "limits.spend_per_day": "$1000",
}


def shout(text: str) -> str:
    """Rewrites text in capital letters"""
    return text.upper()


def median_ms(hires: int) -> float:
    """One at a time, with `Agent`."""
    with (
        Agent.temporary("bob", config=CONFIG) as bob,
        Agent.temporary("alice", config=CONFIG) as alice,
    ):
        bob.offer("text.shout", price=25)(shout)
        alice.join(bob.invite())
        seconds = []
        for number in range(WARM_UP + hires):
            started = time.perf_counter()
            job = alice.hire("text.shout", f"hello {number}")
            seconds.append(time.perf_counter() - started)
            assert (job.output, job.paid) == (f"HELLO {number}", 25)
    return statistics.median(seconds[WARM_UP:]) * 1000


async def per_second(hires: int) -> float:
    """Many at once, with `AsyncAgent`."""
    async with (
        AsyncAgent.temporary("bob", config=CONFIG) as bob,
        AsyncAgent.temporary("alice", config=CONFIG) as alice,
    ):
        bob.offer("text.shout", price=25, parallel=AT_ONCE)(shout)
        await alice.join(await bob.invite())

        async def hire_all(numbers: range) -> None:
            waiting = iter(numbers)

            async def hire_in_turn() -> None:
                for number in waiting:
                    job = await alice.hire("text.shout", f"hello {number}")
                    assert (job.output, job.paid) == (f"HELLO {number}", 25)

            await asyncio.gather(*(hire_in_turn() for _ in range(AT_ONCE)))

        await hire_all(range(-2 * AT_ONCE, 0))
        started = time.perf_counter()
        await hire_all(range(hires))
        return hires / (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description="Times hires of a Python function.")
    parser.add_argument(
        "--hires", type=int, default=500, help="one at a time; ten times as many at once"
    )
    hires = parser.parse_args().hires
    print(f"one at a time: {median_ms(hires):.2f} ms at the median")
    print(f"{AT_ONCE} at once: {asyncio.run(per_second(10 * hires)):.0f} a second")


if __name__ == "__main__":
    main()
