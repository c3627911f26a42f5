"""An agent that this program starts, and that does not outlive it."""

import asyncio
import json
import logging
import subprocess
import threading
import time
from pathlib import Path
from typing import IO

from ._errors import StoppedError

log = logging.getLogger("stoa.agent")

_POLL_SECONDS = 0.005
# The agent gives packets in flight ten seconds.
_STOP_SECONDS = 15
_LEVELS = {"ERROR": logging.ERROR, "WARN": logging.WARNING, "INFO": logging.INFO}


class AgentProcess:
    def __init__(self, binary: str, home: Path) -> None:
        self._process = subprocess.Popen(
            [binary, f"--home={home}", "--json", "run", "--until-stdin-closes"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            # Ctrl-C, or a notebook's interrupt, is for the program, which may catch it and go on.
            start_new_session=True,
        )
        self._is_ready = False
        self._last_words = ""
        self._reader = threading.Thread(
            target=self._read, args=[self._process.stdout], name="stoa log", daemon=True
        )
        self._reader.start()

    async def ready(self) -> None:
        while not self._is_ready:
            self.check()
            await asyncio.sleep(_POLL_SECONDS)

    def check(self) -> None:
        """Raises `StoppedError`, with the cause, if the agent has ended."""
        if not self._reader.is_alive() and (code := self._process.poll()) is not None:
            raise StoppedError(self._last_words or f"the agent ended with exit code {code}")

    async def stop(self) -> None:
        # This polls, because no thread can be started to wait while the interpreter exits.
        deadline = time.monotonic() + _STOP_SECONDS
        self._process.terminate()
        try:
            while self._process.poll() is None:
                if time.monotonic() > deadline:
                    self._process.kill()
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            if self._process.stdin is not None:
                self._process.stdin.close()

    def _read(self, output: IO[bytes]) -> None:
        with output:
            for line in output:
                self._take(line.decode(errors="replace").strip())

    def _take(self, line: str) -> None:
        try:
            record = dict(json.loads(line))
        except (ValueError, TypeError):
            self._last_words = line.removeprefix("error: ") or self._last_words
            log.info("%s", line)
            return
        if level := record.pop("level", None):
            record.pop("timestamp", None)
            message = record.pop("message", "")
            log.log(_LEVELS.get(level, logging.DEBUG), "%s %s", message, record or "")
        else:
            # Its one result is its identity, which it prints once it serves.
            self._is_ready = True
