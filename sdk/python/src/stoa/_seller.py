"""The functions that one program sells."""

import asyncio
import threading
from collections.abc import Callable
from typing import Any

from . import _wire as wire
from ._errors import StoppedError
from ._http import Http
from ._money import Amount, Asset
from ._signature import Signature
from ._terms import OfferTerms, offer_of
from ._worker import Worker

# For a cancelled async function to clean up.
_CLEANUP_SECONDS = 5


class Seller:
    """`http` is its own, so that hires which fill a pool cannot hold up the results they await."""

    def __init__(self, http: Http, asset: Asset) -> None:
        self._http = http
        self._asset = asset
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._workers: dict[str, Worker] = {}
        self._is_closed = False

    def sell(
        self, function: Callable[..., Any], name: str, price: Amount, terms: OfferTerms
    ) -> None:
        """Returns once the offer is published. Any thread may call it."""
        signature = Signature(function)
        offer = offer_of(name, price, terms, signature, self._asset)
        worker = Worker(function, signature, offer, self._http, self._loop)
        with self._lock:
            if self._is_closed:
                worker.retire()
                raise StoppedError("the agent has been closed")
            # As when a notebook's cell is run again: the old function must get no more jobs.
            if earlier := self._workers.get(worker.capability):
                earlier.retire()
            self._workers[worker.capability] = worker

    async def withdraw(self, name: str) -> list[str]:
        request: wire.Name = {"name": name}
        withdrawn: list[str] = await self._http.post("offers/withdraw", request)
        with self._lock:
            for capability in self._workers.keys() & withdrawn:
                self._workers.pop(capability).retire()
        return withdrawn

    async def close(self) -> None:
        with self._lock:
            self._is_closed = True
            jobs = [job for worker in self._workers.values() for job in worker.close()]
        try:
            if jobs:
                await asyncio.wait(jobs, timeout=_CLEANUP_SECONDS)
        finally:
            await self._http.close()
