"""Two linked agents that most tests share. Each test sells under names of its own."""

import os
import signal
from collections.abc import Iterator
from pathlib import Path

import pytest

import stoa
from stoa import Agent
from support import Programs


def pytest_configure() -> None:
    if not os.environ.get("STOA"):
        raise pytest.UsageError("set STOA to the path of a built stoa binary")
    # The programs that tests start run in other folders, and must find the same binary and package.
    os.environ["STOA"] = os.path.abspath(os.environ["STOA"])
    os.environ["PYTHONPATH"] = str(Path(stoa.__file__).parents[1])
    os.environ["STOA_MARKET__MODEL"] = "none"
    # A shell's background job ignores Ctrl-C, and would hand that on to the programs it starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def bob() -> Iterator[Agent]:
    with Agent.temporary("bob") as agent:
        yield agent


@pytest.fixture(scope="session")
def alice(bob: Agent) -> Iterator[Agent]:
    with Agent.temporary("alice", config={"limits": {"spend_per_day": "$10"}}) as agent:
        agent.join(bob.invite(credit="$10"))
        yield agent


@pytest.fixture
def programs(tmp_path: Path) -> Iterator[Programs]:
    programs = Programs(tmp_path)
    yield programs
    programs.kill_all()
