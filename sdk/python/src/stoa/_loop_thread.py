"""An event loop on a thread of its own, by which sync code calls async code."""

import asyncio
import concurrent.futures
import contextlib
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ._errors import InvalidError, StoppedError

T = TypeVar("T")

# For calls that are under way to report how they ended.
_LAST_CALLS_SECONDS = 1


class LoopThread:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._process_id = os.getpid()
        self._lock = threading.Lock()
        self._is_stopped = False
        self._thread = threading.Thread(target=self._serve, name="stoa", daemon=True)
        self._thread.start()

    @property
    def is_usable(self) -> bool:
        return not self._is_stopped and os.getpid() == self._process_id

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Waits for the coroutine, from any other thread. Ctrl-C cancels it."""
        try:
            future = self._submit(coroutine)
        except BaseException:
            coroutine.close()
            raise
        try:
            return future.result()
        except concurrent.futures.CancelledError:
            raise StoppedError("the agent has been closed") from None
        except BaseException:
            future.cancel()
            raise

    def _submit(self, coroutine: Coroutine[Any, Any, T]) -> concurrent.futures.Future[T]:
        if os.getpid() != self._process_id:
            raise InvalidError("an Agent does not survive a fork; open another in this process")
        if threading.current_thread() is self._thread:
            raise InvalidError(
                "an async function that an Agent sells would wait for itself here; "
                "use `await asyncio.to_thread(agent.hire, ...)`, or an AsyncAgent"
            )
        with self._lock:
            if self._is_stopped:
                raise StoppedError("the agent has been closed")
            return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def soon(self, function: Callable[[], object]) -> None:
        """Has the loop call the function, unless it has stopped. It never waits."""
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(function)

    def stop(self) -> None:
        with self._lock:
            if not self._is_stopped:
                self._is_stopped = True
                self.soon(self._loop.stop)
        self._thread.join()

    def _serve(self) -> None:
        with contextlib.closing(self._loop):
            self._loop.run_forever()
            self._loop.run_until_complete(self._wind_down())

    async def _wind_down(self) -> None:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            _, unfinished = await asyncio.wait(tasks, timeout=_LAST_CALLS_SECONDS)
            for task in unfinished:
                task.cancel()
            await asyncio.wait(tasks, timeout=_LAST_CALLS_SECONDS)
        await self._loop.shutdown_asyncgens()
