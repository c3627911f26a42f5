"""Replies that are read as they come: events, and a job's output."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from typing import Generic, TypeVar

from typing_extensions import Self

from . import _records as records
from . import _wire as wire
from ._errors import StoaError
from ._hiring import Hire
from ._http import Http, Reply

T = TypeVar("T")


class AsyncStream(ABC, Generic[T]):
    """It connects when it is entered or first read, and hangs up when its loop or block is left."""

    def __init__(self) -> None:
        self._reply: Reply | None = None
        self._is_closed = False

    @abstractmethod
    async def _connect(self) -> Reply: ...

    @abstractmethod
    async def _next(self, reply: Reply) -> T | None:
        """None at the end."""

    async def _opened(self) -> Reply:
        if self._reply is None:
            self._reply = await self._connect()
            if self._is_closed:
                self._reply.close()
        return self._reply

    async def __anext__(self) -> T:
        try:
            item = None if self._is_closed else await self._next(await self._opened())
        except asyncio.CancelledError:
            # A wait that timed out has lost nothing, so the stream can be read on.
            raise
        except BaseException as error:
            was_closed = self._is_closed
            self.close()
            if not (was_closed and isinstance(error, StoaError)):
                raise
            item = None
        if item is None:
            self.close()
            raise StopAsyncIteration
        return item

    def __aiter__(self) -> AsyncIterator[T]:
        return _Loop(self)

    async def __aenter__(self) -> Self:
        await self._opened()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Hangs up. A task that is reading sees the end."""
        self._is_closed = True
        if self._reply is not None:
            self._reply.close()


class _Loop(AsyncIterator[T]):
    """What an `async for` holds. Python drops it as soon as the loop is left."""

    def __init__(self, stream: AsyncStream[T]) -> None:
        self._stream = stream

    async def __anext__(self) -> T:
        try:
            return await anext(self._stream)
        except asyncio.CancelledError:
            # The traceback would keep this object, and so the connection.
            self._stream.close()
            raise

    def __del__(self) -> None:
        self._stream.close()


class AsyncEvents(AsyncStream[records.Event]):
    """The events of a query or a subscription. `paid` is what they have cost so far."""

    def __init__(self, http: Http, path: str, request: wire.Reading) -> None:
        super().__init__()
        self._http = http
        self._path = path
        self._request = request
        self.paid = 0

    async def _connect(self) -> Reply:
        return await self._http.open(self._path, self._request, changes=False)

    async def _next(self, reply: Reply) -> records.Event | None:
        while "done" not in (line := await reply.line()):
            if "paid" in line:
                self.paid = int(line["paid"])
            elif "event" in line:
                event: wire.Event = line["event"]
                return event
        return None


class AsyncOutput(AsyncStream[str]):
    """A job's output, in pieces. To hang up is to stop the job, and to pay for what it has done.

    `job` is there once the output has been read to its end.
    """

    def __init__(self, http: Http, hire: Hire) -> None:
        super().__init__()
        self._http = http
        self._hire = hire
        self.request_id = hire.request_id
        self.job: records.Job | None = None

    async def _connect(self) -> Reply:
        request = await self._hire.request(self._http)
        with self._hire.under_way():
            return await self._http.open("hire/stream", request, changes=True)

    async def _next(self, reply: Reply) -> str | None:
        with self._hire.under_way():
            while "hired" not in (line := await reply.line()):
                if "delta" in line:
                    return str(line["delta"])
        self.job = records.job(line["hired"], self.request_id)
        return None
