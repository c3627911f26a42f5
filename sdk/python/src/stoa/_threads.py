"""Threads for the sync functions that are sold."""

import asyncio
import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable
from typing import Any


class Threads:
    """At most `size` calls at once, counting those that nobody waits for any more.

    The standard pool is not used because Python waits for its threads at exit, so a long job would
    make Ctrl-C hang.
    """

    def __init__(self, size: int) -> None:
        self._turns = asyncio.Semaphore(size)
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._started = 0
        self._busy = 0

    async def run(self, function: Callable[[], Any]) -> Any:
        await self._turns.acquire()
        loop = asyncio.get_running_loop()
        context = contextvars.copy_context()
        outcome: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()

        def end(result: Any, error: BaseException | None) -> None:
            self._busy -= 1
            self._turns.release()
            if not outcome.done():
                outcome.set_result((result, error))

        def call() -> None:
            result, failure = None, None
            try:
                result = context.run(function)
            except BaseException as error:
                failure = error
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(end, result, failure)

        self._busy += 1
        if self._busy > self._started:
            self._started += 1
            threading.Thread(target=self._serve, name="stoa job", daemon=True).start()
        self._calls.put(call)
        result, error = await outcome
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        for _ in range(self._started):
            self._calls.put(None)

    def _serve(self) -> None:
        while call := self._calls.get():
            call()
            del call  # An idle thread must not keep its last job's input alive.
