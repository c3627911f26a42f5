"""Requests to the admin API, over connections that are kept alive."""

import io
import json
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeAlias

import aiohttp

from ._errors import (
    InvalidError,
    NetworkError,
    NotRunningError,
    OutcomeUnknownError,
    RefusedError,
    StoaError,
    StoppedError,
    from_wire,
)
from ._home import Access

Body: TypeAlias = bytes | Callable[[], AsyncIterator[bytes]]
"""Bytes, or a function that gives them from the start each time that it is called."""

JSON = "application/json"
# The agent takes 1,024 connections, and a program has one pool for buying and one for selling.
_MAX_CONNECTIONS = 384
# The agent closes a connection that is idle for ten seconds. A request must never race that.
_IDLE_SECONDS = 5
# The agent would refuse more, and then drop a connection that looks good for the next request.
_MAX_JSON_BYTES = 4 * 1024 * 1024
# aiohttp warns of a larger body, unless it can send that in pieces.
_MAX_WHOLE_BYTES = 1024 * 1024

_encoder = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def to_json(value: object) -> bytes:
    try:
        body = _encoder.encode(value).encode()
    except UnicodeEncodeError:
        raise InvalidError("a text has a lone surrogate, which UTF-8 cannot carry") from None
    except (TypeError, ValueError) as error:
        raise InvalidError(f"a value cannot be sent as JSON: {error}") from None
    if len(body) > _MAX_JSON_BYTES:
        raise InvalidError(f"a request is at most {_MAX_JSON_BYTES} bytes; send more as a file")
    return body


def error_of(status: int, body: bytes) -> StoaError:
    try:
        return from_wire(json.loads(body))
    except (ValueError, KeyError, AttributeError):
        # A request that cannot be read at all is answered in plain text.
        message = body[:500].decode(errors="replace") or f"the agent answered with status {status}"
        return InvalidError(message) if status in (400, 413, 415, 422) else RefusedError(message)


def _lost(cause: BaseException, changes: bool) -> StoaError:
    # Some of aiohttp's errors show the request's headers, and so the token.
    message = f"lost touch with the agent ({type(cause).__name__})"
    return OutcomeUnknownError(message) if changes else StoppedError(message)


class Reply:
    """A response that is read as it comes. To close it before its end is to hang up."""

    def __init__(self, response: aiohttp.ClientResponse, changes: bool) -> None:
        self._response = response
        self._changes = changes
        self._lines: deque[bytearray] = deque()
        self._unfinished = bytearray()

    async def chunk(self) -> bytes:
        """The next bytes, or none at the end."""
        try:
            return await self._response.content.readany()
        except (aiohttp.ClientError, OSError) as error:
            raise _lost(error, self._changes) from None

    async def line(self) -> dict[str, Any]:
        """The next JSON line. Every such reply names its own end, so running out is an error."""
        while not self._lines:
            chunk = await self.chunk()
            if not chunk:
                raise _lost(EOFError(), self._changes)
            self._unfinished += chunk
            if b"\n" in chunk:
                *whole, self._unfinished = self._unfinished.split(b"\n")
                self._lines.extend(whole)
        line: dict[str, Any] = json.loads(self._lines.popleft())
        if "error" in line:
            raise from_wire(line["error"])
        return line

    def close(self) -> None:
        self._response.close()


class Http:
    """`locate` gives the way to the agent as it is now, which is new after each restart."""

    def __init__(self, access: Access, locate: Callable[[], Access | None]) -> None:
        self.access = access
        self.locate = locate
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=_MAX_CONNECTIONS, keepalive_timeout=_IDLE_SECONDS),
            # A job may take days, and the agent keeps its time limit.
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=30),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
        )

    async def close(self) -> None:
        await self._session.close()

    async def get(self, path: str) -> Any:
        return await self.send(path, None, changes=False)

    async def post(self, path: str, request: object, *, changes: bool = True) -> Any:
        """`changes` says whether a request that gets no answer may have had an effect."""
        return await self.send(path, to_json(request), changes=changes)

    async def send(
        self, path: str, body: Body | None, media_type: str = JSON, *, changes: bool
    ) -> Any:
        response = await self._request(path, body, media_type, changes)
        try:
            return json.loads(await _read(response, changes) or b"null")
        except ValueError:
            raise NetworkError(f"what answers at {self.access.url} is no admin API") from None

    async def open(self, path: str, request: object = None, *, changes: bool) -> Reply:
        body = None if request is None else to_json(request)
        return Reply(await self._request(path, body, JSON, changes), changes)

    async def _request(
        self, path: str, body: Body | None, media_type: str, changes: bool
    ) -> aiohttp.ClientResponse:
        # It goes round again only for a request that no agent took, and only to a new address.
        while True:
            if self._session.closed:
                raise NotRunningError("the agent has been closed")
            access = self.access
            headers = {"Authorization": f"Bearer {access.token}", "Content-Type": media_type}
            if callable(body):
                # An upload that is refused part way leaves its connection unusable.
                headers["Connection"] = "close"
            try:
                response = await self._session.request(
                    "GET" if body is None else "POST",
                    f"{access.url}/v1/{path}",
                    data=_data_of(body),
                    headers=headers,
                    allow_redirects=False,
                )
            except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
                if self._has_moved_from(access):
                    continue
                raise NotRunningError(f"no agent is running at {access.url}") from None
            except (aiohttp.ClientError, OSError) as error:
                raise _lost(error, changes) from None
            if response.status < 300:
                return response
            refusal = await _read(response, changes)
            if response.status != 401 or not self._has_moved_from(access):
                raise error_of(response.status, refusal)

    def _has_moved_from(self, access: Access) -> bool:
        self.access = self.locate() or self.access
        return self.access != access


def _data_of(body: Body | None) -> object:
    if callable(body):
        return body()
    return io.BytesIO(body) if body and len(body) > _MAX_WHOLE_BYTES else body


async def _read(response: aiohttp.ClientResponse, changes: bool) -> bytes:
    try:
        return await response.read()
    except (aiohttp.ClientError, OSError) as error:
        raise _lost(error, changes) from None
