"""Does the jobs of one offer, by calling its function."""

import asyncio
import contextlib
import functools
import inspect
import io
import logging
import tempfile
import threading
from collections.abc import Awaitable, Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import _files as files
from . import _wire as wire
from ._errors import InvalidError, InvalidInput, JobFailed, RefusedError, StoaError
from ._feed import Feed
from ._http import Http
from ._signature import Signature
from ._threads import Threads

log = logging.getLogger("stoa")

# The agent's own defaults.
_PARALLEL = 4
_MAX_OUTPUT_BYTES = 1024 * 1024


@dataclass(frozen=True)
class CurrentJob:
    """The job that an offered function is doing."""

    id: str
    """The same if the job is run again after a restart."""
    payer: str
    """The buyer's public key."""
    params: Mapping[str, str]
    media_type: str | None
    """Of the input, if it is a file."""
    cancelled: threading.Event = field(default_factory=threading.Event, repr=False)
    """Set once nobody wants the result. A sync function is not interrupted, so it should look."""


_current: ContextVar[CurrentJob] = ContextVar("stoa job")


def current_job() -> CurrentJob:
    """Inside an offered function, the job that it is doing."""
    try:
        return _current.get()
    except LookupError:
        raise InvalidError("current_job() works only while a function does a job") from None


class Worker:
    """Publishes the offer before it returns, from any thread. The jobs run on `loop`."""

    def __init__(
        self,
        function: Callable[..., Any],
        signature: Signature,
        offer: wire.Offer,
        http: Http,
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        self._function = function
        self._signature = signature
        self._offer = offer
        self._http = http
        self._loop = loop
        self._threads = Threads(max(offer.get("parallel", _PARALLEL), 1))
        # The agent gives at most `parallel` jobs at once.
        self._tasks: dict[object, asyncio.Task[None]] = {}
        self._is_closed = False
        self._feed = Feed(offer, http.locate, self._take_from_thread)
        self.capability = self._feed.capability

    def retire(self) -> None:
        """Closes it from any thread, without waiting."""
        self._feed.close()
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self.close)

    def close(self) -> list[asyncio.Task[None]]:
        """Gives the jobs that were cancelled. They cost their buyers nothing."""
        self._is_closed = True
        self._feed.close()
        self._threads.close()
        return self._cancel_all()

    def _cancel_all(self) -> list[asyncio.Task[None]]:
        tasks = list(self._tasks.values())
        self._tasks.clear()
        for task in tasks:
            task.cancel()
        return tasks

    def _take_from_thread(self, line: dict[str, Any] | None) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._take, line)

    def _take(self, line: dict[str, Any] | None) -> None:
        if line is None or self._is_closed:
            self._cancel_all()
        elif "job" in line:
            job: wire.Assignment = line["job"]
            self._tasks[job["id"]] = self._loop.create_task(self._do(job))
        elif "cancel" in line and (task := self._tasks.pop(line["cancel"], None)):
            task.cancel()

    async def _do(self, job: wire.Assignment) -> None:
        media_type = job["file"]["media_type"] if job["file"] else None
        current = CurrentJob(job["job_id"], job["payer"], job["params"], media_type)
        _current.set(current)
        try:
            await self._finish(job, await self._outcome_of(job))
        finally:
            current.cancelled.set()
            if self._tasks.get(job["id"]) is asyncio.current_task():
                del self._tasks[job["id"]]

    async def _outcome_of(self, job: wire.Assignment) -> wire.Finished:
        try:
            with contextlib.ExitStack() as cleanup:
                return {"id": job["id"], "output": await self._run(job, cleanup)}
        except InvalidInput as error:
            return {"id": job["id"], "invalid": str(error) or "the input cannot be used"}
        except JobFailed as error:
            return {"id": job["id"], "failed": str(error) or "the work failed"}
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt | GeneratorExit):
                raise
            if self._tasks.get(job["id"]) is not asyncio.current_task():
                raise asyncio.CancelledError from None
            # The exception's text is for the seller alone.
            log.exception("a job of %s failed", self.capability)
            return {"id": job["id"], "failed": "the seller's function failed"}

    async def _finish(self, job: wire.Assignment, outcome: wire.Finished) -> None:
        try:
            await self._http.post("work/finish", outcome)
        except RefusedError:
            pass  # Nobody wants the job any more.
        except StoaError as error:
            log.warning("a result of %s was not delivered: %s", self.capability, error)
            # Or the buyer would wait until the job's time limit.
            failure: wire.Finished = {"id": job["id"], "failed": "the result cannot be sent"}
            with contextlib.suppress(StoaError):
                await self._http.post("work/finish", failure)

    async def _run(self, job: wire.Assignment, cleanup: contextlib.ExitStack) -> Any:
        signature = self._signature
        file = await self._input_file(job, cleanup) if signature.takes else None
        positional, named = signature.arguments(job["input"], job["params"], file)
        call = functools.partial(self._function, *positional, **named)
        if signature.is_generator and signature.gives_file:
            result: Any = _new_folder(cleanup) / "output"
            with result.open("wb") as output:
                await self._iterate(call, lambda piece: asyncio.to_thread(output.write, piece))
        elif signature.is_generator:
            pieces: list[str] = []
            await self._iterate(call, functools.partial(self._emit, job, pieces))
            result = "".join(pieces)
        else:
            result = call() if signature.is_async else await self._threads.run(call)
            if inspect.isawaitable(result):
                result = await result
        if not signature.gives_file:
            return signature.output(result)
        source = bytes(result) if isinstance(result, bytes | bytearray) else Path(result)
        media_type = self._offer.get("output_type") or files.ANY_MEDIA_TYPE
        if media_type == files.ANY_MEDIA_TYPE:
            media_type = files.media_type_of(source)
        await files.upload(self._http, f"work/{job['id']}/file", source, media_type)
        return None

    async def _input_file(
        self, job: wire.Assignment, cleanup: contextlib.ExitStack
    ) -> bytes | Path:
        path = _new_folder(cleanup) / "input" if self._signature.takes is Path else None
        memory = io.BytesIO()
        with path.open("wb") if path else contextlib.nullcontext(memory) as file:
            if job["file"]:
                await files.download(self._http, f"work/{job['id']}/file", file)
            else:
                file.write(job["input"].encode())
        return path or memory.getvalue()

    async def _iterate(
        self, call: Callable[[], Any], take: Callable[[Any], Awaitable[object]]
    ) -> None:
        """Hands each piece of a generator to `take`, and closes it however the job ends."""
        room = self._offer.get("max_output_bytes", _MAX_OUTPUT_BYTES)
        expected = bytes if self._signature.gives_file else str

        async def take_checked(piece: Any) -> None:
            nonlocal room
            if not isinstance(piece, expected):
                raise TypeError(f"it yielded {type(piece).__name__}, not {expected.__name__}")
            await take(piece)
            room -= len(piece)
            if room < 0:
                raise JobFailed("the output is over the offer's max_output_bytes")

        def iterate_in_thread() -> None:
            cancelled = current_job().cancelled
            with contextlib.closing(call()) as generator:
                for piece in generator:
                    if cancelled.is_set():
                        return
                    asyncio.run_coroutine_threadsafe(take_checked(piece), self._loop).result()

        if not self._signature.is_async:
            await self._threads.run(iterate_in_thread)
            return
        async with contextlib.aclosing(call()) as generator:
            async for piece in generator:
                await take_checked(piece)
                # A generator that never waits must not keep a cancel from being heard.
                await asyncio.sleep(0)

    async def _emit(self, job: wire.Assignment, pieces: list[str], piece: str) -> None:
        if not piece:
            return
        pieces.append(piece)
        if job["is_streamed"]:
            request: wire.Emitted = {"id": job["id"], "text": piece}
            try:
                await self._http.post("work/emit", request)
            except RefusedError as error:
                # The refusal can come before the line that cancels the job.
                raise JobFailed(str(error)) from None


def _new_folder(cleanup: contextlib.ExitStack) -> Path:
    folder = tempfile.TemporaryDirectory(prefix="stoa-job-", ignore_cleanup_errors=True)
    return Path(cleanup.enter_context(folder))
