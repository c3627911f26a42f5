"""What the agent's replies become. Every amount in them is an int of whole units."""

import json
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from . import _wire as wire
from ._errors import InvalidError

Event: TypeAlias = wire.Event
"""A signed Nostr event, as a dict."""


@dataclass(frozen=True)
class File:
    """A result that the agent holds as a file."""

    sha256: str
    size: int
    media_type: str


@dataclass(frozen=True)
class FailedTry:
    """A seller that failed before another one did the job."""

    seller: str
    reason: str
    spent: int


@dataclass(frozen=True)
class Job:
    """A job that was done and paid for."""

    id: str
    request_id: str
    seller: str
    paid: int
    change: int
    """What was paid beyond `paid`, and is now prepaid credit at the seller."""
    file: File | None
    tried: list[FailedTry]
    _text: str = field(repr=False)

    @property
    def output(self) -> str:
        """The result as text."""
        if self.file is not None:
            raise InvalidError("the result is a file: use agent.read(job) or agent.save(job, path)")
        return self._text

    def json(self) -> Any:
        """The result as a JSON value."""
        try:
            return json.loads(self.output)
        except json.JSONDecodeError as error:
            raise InvalidError(f"the result is not JSON: {error}") from None


def job(hired: wire.Hired, request_id: str) -> Job:
    file = hired.get("file")
    return Job(
        id=hired["id"],
        request_id=request_id,
        seller=hired["provider"],
        paid=int(hired["paid"]),
        change=int(hired["change"]),
        file=File(file["sha256"], file["size"], file["media_type"]) if file else None,
        tried=[
            FailedTry(it["provider"], it["reason"], int(it["spent"]))
            for it in hired.get("tried", [])
        ],
        _text=hired["result"]["content"] if hired["result"] else "",
    )


@dataclass(frozen=True)
class JobStatus:
    """A job that this agent bought or sold."""

    id: str
    side: Literal["bought", "sold"]
    agent: str
    capability: str | None
    state: Literal["running", "done", "failed"]
    time: int
    paid: int
    refunded: int
    reason: str | None
    """Why it failed."""
    output: str | None = field(repr=False)
    """Only from `job`, and only while the result is kept."""


def job_status(status: wire.Job) -> JobStatus:
    result = status.get("result")
    return JobStatus(
        id=status["id"],
        side=status["side"],
        agent=status["agent"],
        capability=status["capability"],
        state=status["state"],
        time=status["time"],
        paid=int(status["paid"]),
        refunded=int(status["refunded"]),
        reason=status["reason"],
        output=result["content"] if result else None,
    )


@dataclass(frozen=True)
class Listing:
    """An offer that a search found. Its seller wrote the description and the schemas."""

    name: str
    version: str
    seller: str
    pubkey: str
    description: str
    price: int | None
    """The most that a job costs, without the path's fee. None if it is in another asset."""
    trust: float
    down: bool
    input_schema: Any = field(repr=False)
    output_schema: Any = field(repr=False)
    via: str | None = None
    """How a seller that runs no Stoa is called: x402, a2a or ainp. All is then its own word."""
    weak: bool = False
    """It does not match, and is only one of the nearest."""


def listing(found: wire.Found) -> Listing:
    return Listing(
        name=found["name"],
        version=found["version"],
        seller=found["provider"],
        pubkey=found["provider_agent_id"],
        description=str(found["metadata"].get("description", "")),
        price=_units(found["price"]),
        trust=found["trust_score"],
        down=found.get("down", False),
        input_schema=found["metadata"].get("input_schema"),
        output_schema=found["metadata"].get("output_schema"),
        via=found.get("via"),
        weak=found.get("weak", False),
    )


@dataclass(frozen=True)
class Peer:
    """An agent that is followed, or a stock Interledger peer."""

    name: str
    pubkey: str | None
    address: str
    credit_limit: int
    linked: bool
    follows_back: bool
    error: str | None
    """Why there is no link."""


def peer(reply: wire.Peer | wire.Followed) -> Peer:
    return Peer(
        name=reply["name"],
        pubkey=reply["pubkey"],
        address=reply["address"],
        credit_limit=int(reply["credit_limit"]),
        linked=reply["linked"],
        follows_back=reply["follows_back"],
        error=reply["error"],
    )


@dataclass(frozen=True)
class Status:
    """Who the agent is, and its links."""

    name: str
    pubkey: str
    address: str
    url: str
    """Where others follow it."""
    peers: list[Peer]


def status(reply: wire.Status) -> Status:
    peers = [peer(it) for it in reply["peers"]]
    return Status(reply["name"], reply["pubkey"], reply["address"], reply["url"], peers)


@dataclass(frozen=True)
class Balances:
    """The agent's books."""

    peers: dict[str, int]
    """By name. A balance is positive when the peer owes this agent."""
    prepaid: dict[str, int]
    """By public key: what others have paid in advance."""
    earned: dict[str, int]
    """By service."""
    spent: int
    spent_today: int


def balances(books: wire.Books) -> Balances:
    return Balances(
        peers={it["peer"]: int(it["balance"]) for it in books["peers"]},
        prepaid={key: int(amount) for key, amount in books["prepaid"].items()},
        earned={service: int(amount) for service, amount in books["earned"].items()},
        spent=int(books["spent"]),
        spent_today=int(books["spent_today"]),
    )


@dataclass(frozen=True)
class Receipt:
    """An event that is stored."""

    id: str
    paid: int
    duplicate: bool


@dataclass(frozen=True)
class Token:
    """A lasting token for the admin API, without its secret."""

    name: str
    budget: int | None
    spent: int


def token(reply: wire.Token) -> Token:
    return Token(reply["name"], _units(reply.get("budget")), int(reply["spent"]))


def _units(amount: wire.Amount | None) -> int | None:
    return None if amount is None else int(amount)
