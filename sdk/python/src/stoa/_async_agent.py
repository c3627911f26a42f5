"""The agent's verbs. `Agent` runs these same ones on a thread of its own."""

import asyncio
import contextlib
import io
import logging
import secrets
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from typing_extensions import Self, Unpack

from . import _connection as connection
from . import _files as files
from . import _records as records
from . import _web as web
from . import _wire as wire
from ._connection import Connection, Connector, StrPath
from ._errors import InvalidError, OutcomeUnknownError, StoaError, StoppedError
from ._hiring import Hire, HireOptions
from ._home import Access
from ._http import Http
from ._money import Amount, Asset
from ._seller import Seller
from ._streams import AsyncEvents, AsyncOutput
from ._terms import OfferTerms, age
from ._tools import AsyncTool, tools_of

log = logging.getLogger("stoa")

F = TypeVar("F", bound=Callable[..., Any])

_WATCH_SECONDS = 0.2


@dataclass(frozen=True)
class _Open:
    connection: Connection
    http: Http
    asset: Asset
    seller: Seller
    cleanup: contextlib.AsyncExitStack


class AsyncAgent:
    """An agent, for asyncio. Open it with `async with` or `await`, and use it on that one loop.

    It attaches to the agent that is running in `home`, or else starts it, and then stops it on
    closing. If the folder has no agent, one is made, called `name` or else after the folder.
    `config` has keys of stoa.toml, such as "limits.spend_per_day", which are saved there.
    """

    def __init__(
        self,
        home: StrPath,
        *,
        name: str | None = None,
        config: Mapping[str, object] | None = None,
        binary: StrPath | None = None,
    ) -> None:
        self._set_up(connection.to_home(home, name, config, binary))

    @classmethod
    def temporary(
        cls, name: str, *, config: Mapping[str, object] | None = None, binary: StrPath | None = None
    ) -> Self:
        """A new agent, whose key and books are deleted when it is closed."""
        return cls._by(connection.to_temporary(name, config, binary))

    @classmethod
    def connect(cls, url: str, token: str) -> Self:
        """A running agent, by the URL of its admin API and a token."""
        return cls._by(connection.to_url(url, token))

    @classmethod
    def _by(cls, connector: Connector) -> Self:
        agent = cls.__new__(cls)
        agent._set_up(connector)
        return agent

    def _set_up(self, connector: Connector) -> None:
        self._connector = connector
        self._state: _Open | None = None
        self._turn = asyncio.Lock()

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        async with self._turn, contextlib.AsyncExitStack() as cleanup:
            if self._state is not None:
                return self
            reached = await self._connector(cleanup)
            access = reached.locate()
            if access is None:
                raise StoppedError("the agent is not running")
            http = Http(access, reached.locate)
            cleanup.push_async_callback(http.close)
            budget: wire.Budget = await http.get("budget")
            asset = Asset(budget["asset"]["code"], budget["asset"]["scale"])
            seller = Seller(Http(access, reached.locate), asset)
            cleanup.push_async_callback(seller.close)
            self._state = _Open(reached, http, asset, seller, cleanup.pop_all())
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Stops selling, and stops the agent if this object started it."""
        async with self._turn:
            if self._state is not None:
                try:
                    await self._state.cleanup.aclose()
                finally:
                    self._state = None

    @property
    def _open(self) -> _Open:
        if self._state is None:
            raise StoppedError("the agent is closed, or was not opened by `async with` or `await`")
        return self._state

    @property
    def _http(self) -> Http:
        return self._open.http

    def _units(self, amount: Amount | None) -> str | None:
        return None if amount is None else str(self.asset.units(amount))

    @property
    def home(self) -> Path | None:
        """Its folder, unless it was reached by a URL."""
        return self._open.connection.home

    @property
    def asset(self) -> Asset:
        """What it counts in. `asset.show(25)` is "$0.000025"."""
        return self._open.asset

    # Linking

    async def status(self) -> records.Status:
        """Who the agent is, and its links."""
        return records.status(await self._http.get("status"))

    async def balances(self) -> records.Balances:
        """Who owes what, and what the agent has earned and spent."""
        return records.balances(await self._http.get("balances"))

    async def invite(
        self, *, credit: Amount | None = None, uses: int = 1, expires: str | int | None = None
    ) -> str:
        """Makes a secret word. An agent that joins by it is followed, and may owe up to `credit`.

        `expires` is seconds, or text such as "12h". By default it is a week.
        """
        request: wire.InviteOptions = {"credit": self._units(credit), "uses": uses}
        if expires is not None:
            request["expires"] = age(expires)
        invite: wire.Invite = await self._http.post("invite", request)
        return str(invite["invite"])

    async def join(self, invite: str, *, credit: Amount | None = None) -> records.Peer:
        """Follows the agent that made an invite, which follows back and may owe up to `credit`."""
        request: wire.JoinRequest = {"invite": invite, "credit": self._units(credit)}
        return records.peer(await self._http.post("join", request))

    async def follow(
        self, agent: str, *, name: str | None = None, credit: Amount | None = None
    ) -> records.Peer:
        """Links to an agent by its URL, or by its key if it has dialled in, and lets it owe."""
        request: wire.FollowRequest = {"url": agent, "petname": name, "credit": self._units(credit)}
        return records.peer(await self._http.post("follow", request))

    # Events

    async def publish(
        self,
        content: str,
        *,
        kind: int = 1,
        tags: Sequence[Sequence[str]] = (),
        to: str | None = None,
        hops: int = 0,
        max: Amount | None = None,
    ) -> records.Receipt:
        """Signs an event, and stores it here for free, or at the agent `to` for its price."""
        if any(isinstance(tag, str) for tag in tags):
            raise InvalidError('a tag is a name followed by values, as in tags=[["t", "news"]]')
        request: wire.PublishRequest = {
            "draft": {"kind": kind, "content": content, "tags": [list(tag) for tag in tags]},
            "agent": to,
            "hops": hops,
            "max": self._units(max),
        }
        receipt: wire.Receipt = await self._http.post("publish", request)
        return records.Receipt(receipt["id"], int(receipt["paid"]), receipt["duplicate"])

    def query(
        self, *filters: Mapping[str, Any], at: str | None = None, max: Amount | None = None
    ) -> AsyncEvents:
        """The stored events that match any NIP-01 filter, here or at an agent, newest first."""
        return self._events("query", filters, at, max)

    def subscribe(
        self, *filters: Mapping[str, Any], at: str | None = None, max: Amount | None = None
    ) -> AsyncEvents:
        """The stored events that match any NIP-01 filter, and then new ones as they come."""
        return self._events("subscribe", filters, at, max)

    def _events(
        self, path: str, filters: Sequence[Mapping[str, Any]], at: str | None, max: Amount | None
    ) -> AsyncEvents:
        plain: list[Any] = [dict(it) for it in filters] or [{}]
        request: wire.Reading = {"filters": plain, "agent": at, "max": self._units(max)}
        return AsyncEvents(self._http, path, request)

    # Buying

    async def find(
        self,
        words: str = "",
        *,
        capability: str | None = None,
        tags: Sequence[str] = (),
        max_price: Amount | None = None,
        min_trust: float | None = None,
        seller: str | None = None,
        at: str | None = None,
        limit: int | None = None,
        max_input_bytes: int | None = None,
        data_retention: wire.DataRetention | None = None,
        model_logs_inputs: bool | None = None,
        nearest: bool = False,
    ) -> list[records.Listing]:
        """Searches offers by meaning, or by a name's first levels, best first.

        It searches what this agent knows of, or what the agent `at` does. With `nearest`, the
        answer is filled up to `limit`, or else to five, with listings that are marked `weak`.
        """
        search: wire.Search = {
            "q": words.strip() or None,
            "cap": capability,
            "tags": [tags] if isinstance(tags, str) else list(tags),
            "max_price": self._units(max_price),
            "min_trust": min_trust,
            "limit": limit,
            "max_input_bytes": max_input_bytes,
            "data_retention": data_retention,
            "model_logs_inputs": model_logs_inputs,
        }
        request: wire.FindRequest = {"search": search, "provider": seller, "agent": at}
        findings: wire.Findings = await self._http.post("find", request, changes=False)
        if note := findings.get("note"):
            log.info("%s", note)
        weak = findings.get("nearest", []) if nearest else []
        return [records.listing(found) for found in findings["results"] + weak]

    async def hire(
        self,
        capability: str,
        input: object = "",
        *,
        output: StrPath | None = None,
        **options: Unpack[HireOptions],
    ) -> records.Job:
        """Pays for a job, and waits for its result.

        A str is sent as it is, bytes or a `Path` as a file, and anything else as JSON. With
        `output`, the result is saved there, whole or not at all.
        """
        hire = Hire(capability, input, options, self.asset)
        if output is None:
            return await self._place(hire, as_file=False)
        # This comes first, so that nothing is paid for a result that cannot be saved.
        with files.whole_or_not_at_all(output) as file:
            job = await self._place(hire, as_file=True)
            try:
                await self._write(job, file)
            except (StoaError, OSError) as error:
                message = f"the result was not saved: {error}; {hire.advice}"
                raise OutcomeUnknownError(message, request_id=hire.request_id) from error
        return job

    async def _place(self, hire: Hire, *, as_file: bool) -> records.Job:
        request = await hire.request(self._http)
        request["as_file"] = as_file
        try:
            with hire.under_way():
                return records.job(await self._http.post("hire", request), hire.request_id)
        except asyncio.CancelledError:
            log.warning("a hire was interrupted, and may go on; %s", hire.advice)
            raise

    def stream(
        self, capability: str, input: object = "", **options: Unpack[HireOptions]
    ) -> AsyncOutput:
        """Hires, and gives the output as it is written. Leaving the loop stops the job."""
        return AsyncOutput(self._http, Hire(capability, input, options, self.asset))

    async def read(self, job: records.Job) -> bytes:
        """A job's result as bytes, whether it is a file or text."""
        memory = io.BytesIO()
        await self._write(job, memory)
        return memory.getvalue()

    async def save(self, job: records.Job, path: StrPath) -> None:
        """Writes a job's result to a file, whole or not at all."""
        with files.whole_or_not_at_all(path) as file:
            await self._write(job, file)

    async def _write(self, job: records.Job, file: BinaryIO) -> None:
        if job.file is None:
            file.write(job.output.encode())
        else:
            await files.download(self._http, f"files/{job.file.sha256}", file)

    async def fetch(
        self,
        url: str,
        *,
        data: object = None,
        max: Amount | None = None,
        request_id: str | None = None,
    ) -> web.Response:
        """Requests a URL, and pays its x402 price up to `max`. Without that, nothing is paid.

        `data` makes it a POST of JSON. A str is sent as it is.
        """
        return await web.fetch(self._http, url, data, self._units(max), request_id)

    async def discover(self, domain: str) -> web.Discovery:
        """Reads a domain's agents, A2A card and x402 resources, so that `find` finds them."""
        return await web.discover(self._http, domain)

    async def jobs(self) -> list[records.JobStatus]:
        """The latest jobs, bought and sold."""
        return [records.job_status(job) for job in await self._http.get("jobs")]

    async def job(self, id: str) -> records.JobStatus:
        """One job, with its output if that is still kept."""
        request: wire.Name = {"name": id}
        return records.job_status(await self._http.post("job", request, changes=False))

    # Selling

    def offer(self, name: str, *, price: Amount, **terms: Unpack[OfferTerms]) -> Callable[[F], F]:
        """A decorator that sells a function, and returns it once the offer is published.

        Its type hints become the schemas, and its docstring the description. A generator is a
        stream. An async function runs on the agent's loop, and any other on a thread.
        """

        def sell(function: F) -> F:
            self._open.seller.sell(function, name, price, terms)
            return function

        return sell

    async def withdraw(self, name: str) -> list[str]:
        """Ends the offers of a name, and gives them as `name@vMAJOR`."""
        return await self._open.seller.withdraw(name)

    async def serve_forever(self) -> None:
        """Waits until it is closed. Raises `StoppedError` if an agent that it started ends."""
        state = self._open
        while self._state is state:
            if state.connection.process is not None and not self._turn.locked():
                state.connection.process.check()
            await asyncio.sleep(_WATCH_SECONDS)

    # Tokens

    async def new_token(self, name: str, *, budget: Amount | None) -> str:
        """Makes a lasting token for `connect`, and gives its secret, which is not shown again.

        With a budget it can only find, hire, fetch and query. With `budget=None` it can do all.
        """
        request: wire.TokenRequest = {"name": name, "budget": self._units(budget)}
        token: wire.Token = await self._http.post("tokens/new", request)
        return str(token["token"])

    async def tokens(self) -> list[records.Token]:
        """The lasting tokens, and what each has spent."""
        return [records.token(token) for token in await self._http.get("tokens")]

    async def revoke_token(self, name: str) -> None:
        """Ends a token."""
        request: wire.Name = {"name": name}
        await self._http.post("tokens/revoke", request)

    async def budget_left(self) -> int | None:
        """What the token in use may still spend, or None if it has no budget."""
        budget: wire.Budget = await self._http.get("budget")
        return None if budget["left"] is None else int(budget["left"])

    async def tools(self, *, budget: Amount) -> list[AsyncTool]:
        """Gives `find` and `hire` as plain functions for an agent framework.

        Together they spend at most `budget`, by a token that is revoked when the agent is closed.
        """
        state = self._open
        name = f"tools-{secrets.token_hex(6)}"
        token = await self.new_token(name, budget=self.asset.units(budget))

        async def revoke() -> None:
            # If this fails, the token's secret still ends with this program.
            with contextlib.suppress(StoaError):
                await self.revoke_token(name)

        def locate() -> Access | None:
            access = state.connection.locate()
            return None if access is None else Access(access.url, token)

        state.cleanup.push_async_callback(revoke)
        buyer = AsyncAgent._by(connection.to_located(locate))
        return tools_of(await state.cleanup.enter_async_context(buyer))
