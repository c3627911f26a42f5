"""What several tests need."""

import json
import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path

from stoa import Agent

PATIENCE_SECONDS = 60


def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def home_of(agent: Agent) -> Path:
    assert agent.home is not None
    return agent.home


def admin_url(agent: Agent) -> str:
    return str(json.loads((home_of(agent) / "admin.json").read_text())["url"])


def net_spent(buyer: Agent, seller: Agent) -> int:
    """What the buyer has paid, less the refunds that it still has as credit at the seller."""
    return buyer.balances().spent - seller.balances().prepaid.get(buyer.status().pubkey, 0)


def read_line(program: subprocess.Popen[str]) -> str:
    assert program.stdout is not None
    return str(program.stdout.readline().strip())


class Programs:
    """Starts processes in a test's folder, and kills those that are left at its end."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._started: list[subprocess.Popen[str]] = []

    def python(self, source: str, *arguments: object) -> subprocess.Popen[str]:
        return self._start(sys.executable, "-u", "-c", textwrap.dedent(source), *arguments)

    def agent(self, home: Path) -> subprocess.Popen[str]:
        """Returns once it serves."""
        agent = self._start(os.environ["STOA"], "--home", home, "--json", "run")
        assert "pubkey" in read_line(agent)
        return agent

    def _start(self, *command: object) -> subprocess.Popen[str]:
        program = subprocess.Popen(
            [str(part) for part in command],
            cwd=self._folder,
            env=os.environ | {"HOME": str(self._folder), "TMPDIR": str(self._folder)},
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self._started.append(program)
        return program

    def kill_all(self) -> None:
        for program in self._started:
            with program:
                program.kill()
