"""A worker's connection to its agent, on which the jobs of one offer arrive.

It is read by a thread, and not by the event loop, so that the `offer` decorator can wait for the
offer to be published even where it is used inside that loop.
"""

import contextlib
import http.client
import json
import logging
import socket
import threading
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from . import _wire as wire
from ._errors import NeedsApprovalError, StoaError, StoppedError, from_wire
from ._home import Access
from ._http import JSON, error_of, to_json

log = logging.getLogger("stoa")

# The agent writes a line at least every 15 seconds.
_SILENCE_SECONDS = 60
_FIRST_WAIT_SECONDS = 0.05
_LONGEST_WAIT_SECONDS = 1.0


class _Connection:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._url = urlsplit(access.url)
        is_plain = self._url.scheme == "http"
        kind = http.client.HTTPConnection if is_plain else http.client.HTTPSConnection
        self._http = kind(self._url.netloc)
        self._socket: socket.socket | None = None

    def open(self, offer: bytes) -> str:
        """Publishes the offer, and gives its capability."""
        headers = {"Authorization": f"Bearer {self._access.token}", "Content-Type": JSON}
        try:
            self._http.request("POST", f"{self._url.path}/v1/work", offer, headers)
            self._socket = self._http.sock
            self._response = self._http.getresponse()
            if self._response.status != 200:
                raise error_of(self._response.status, self._response.read(65536))
        except (OSError, http.client.HTTPException) as error:
            raise StoppedError(f"no agent is running at {self._access.url}") from error
        capability: str = self.line()["ready"]
        self._socket.settimeout(_SILENCE_SECONDS)
        return capability

    def line(self) -> dict[str, Any]:
        try:
            line: dict[str, Any] = json.loads(self._response.readline())
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise StoppedError("lost touch with the agent") from error
        if "error" in line:
            raise from_wire(line["error"])
        return line

    def interrupt(self) -> None:
        """Hangs up, from any thread."""
        if self._socket is not None:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._http.close()


class Feed:
    """Gives `take` each line, and None whenever the connection ends and takes its jobs with it."""

    def __init__(
        self,
        offer: wire.Offer,
        locate: Callable[[], Access | None],
        take: Callable[[dict[str, Any] | None], None],
    ) -> None:
        self._offer = to_json(offer)
        self._locate = locate
        self._take = take
        self._closed = threading.Event()
        self.capability = self._connect()
        threading.Thread(target=self._run, name=f"stoa {self.capability}", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._connection.interrupt()

    def _connect(self) -> str:
        access = self._locate()
        if access is None:
            raise StoppedError("the agent is not running")
        self._connection = _Connection(access)
        try:
            return self._connection.open(self._offer)
        except BaseException:
            self._connection.close()
            raise

    def _run(self) -> None:
        try:
            while not self._closed.is_set():
                self._read_until_lost()
                self._reconnect()
        except StoaError as error:
            if not self._closed.is_set():
                log.info("%s is no longer sold here: %s", self.capability, error)
        finally:
            self._connection.close()

    def _read_until_lost(self) -> None:
        try:
            while not self._closed.is_set():
                self._take(self._connection.line())
        except StoppedError as error:
            if not self._closed.is_set():
                log.warning("%s waits for its agent: %s", self.capability, error)
        finally:
            self._connection.close()
            self._take(None)

    def _reconnect(self) -> None:
        wait = _FIRST_WAIT_SECONDS
        while not self._closed.wait(wait):
            try:
                self._connect()
            except (StoppedError, NeedsApprovalError):
                wait = min(2 * wait, _LONGEST_WAIT_SECONDS)
            except StoaError as error:
                log.error("%s cannot be sold again: %s", self.capability, error)
                self._closed.set()
            else:
                log.info("%s is sold again", self.capability)
                return
