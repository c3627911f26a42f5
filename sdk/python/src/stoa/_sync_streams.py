"""The streams of `_streams`, for code that is not async."""

from collections.abc import Iterator
from typing import Generic, TypeVar

from typing_extensions import Self

from ._loop_thread import LoopThread
from ._records import Event, Job
from ._streams import AsyncEvents, AsyncOutput, AsyncStream

T = TypeVar("T")


class Stream(Generic[T]):
    """It connects when it is entered or first read, and hangs up when its loop or block is left."""

    def __init__(self, loop: LoopThread, stream: AsyncStream[T]) -> None:
        self._loop = loop
        self._stream = stream

    def __next__(self) -> T:
        try:
            return self._loop.run(self._stream.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None

    def __iter__(self) -> Iterator[T]:
        try:
            while (item := next(self, None)) is not None:
                yield item
        finally:
            self.close()

    def __enter__(self) -> Self:
        self._loop.run(self._stream.__aenter__())
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        """Hangs up. A thread that is reading sees the end."""
        self._loop.soon(self._stream.close)


class Events(Stream[Event]):
    """The events of a query or a subscription."""

    _stream: AsyncEvents

    @property
    def paid(self) -> int:
        """What they have cost so far."""
        return self._stream.paid


class Output(Stream[str]):
    """A job's output, in pieces. To hang up is to stop the job, and to pay for what it has done."""

    _stream: AsyncOutput

    @property
    def request_id(self) -> str:
        return self._stream.request_id

    @property
    def job(self) -> Job | None:
        """The finished job, once the output has been read to its end."""
        return self._stream.job
