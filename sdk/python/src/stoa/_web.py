"""Buying from sellers on the web, who do not run Stoa."""

import json
from dataclasses import dataclass, field
from typing import Any

from . import _wire as wire
from ._errors import InvalidError
from ._hiring import as_text
from ._http import Http
from ._purchase import Purchase


@dataclass(frozen=True)
class Response:
    """What a URL answered. A status of failure is no exception."""

    status: int
    paid: int
    authorized: int
    """Signed for a request that then failed. It counts as spent until it has expired unused."""
    price: int | None
    """What a 402 asks, if the request had no `max` and this agent could pay it."""
    text: str = field(repr=False)

    def json(self) -> Any:
        """The body as a JSON value."""
        try:
            return json.loads(self.text)
        except json.JSONDecodeError as error:
            raise InvalidError(f"the body is not JSON: {error}") from None


@dataclass(frozen=True)
class Discovery:
    """What a domain lists, and searches now find."""

    agents: int
    a2a_skills: int
    x402_resources: int
    problems: list[str]
    """Why anything was left out."""


async def fetch(
    http: Http, url: str, data: object, max: str | None, request_id: str | None
) -> Response:
    request: wire.WebRequest = {"url": url, "body": None if data is None else as_text(data)}
    reply: wire.WebResponse
    if max is None:
        reply = await http.post("fetch", request)
    else:
        purchase = Purchase("fetch", request_id)
        request["max"] = max
        request["request_id"] = purchase.request_id
        with purchase.under_way():
            reply = await http.post("fetch", request)
    price = reply.get("price")
    return Response(
        status=reply["status"],
        paid=int(reply.get("paid") or 0),
        authorized=int(reply.get("authorized") or 0),
        price=None if price is None else int(price),
        text=reply["body"],
    )


async def discover(http: Http, domain: str) -> Discovery:
    request: wire.Name = {"name": domain}
    found: wire.Discovery = await http.post("discover", request, changes=False)
    cut_off = found["cut_off"]
    return Discovery(
        agents=found["agents"],
        a2a_skills=found.get("a2a_skills", 0),
        x402_resources=found.get("x402_resources", 0),
        problems=found["problems"] + ([cut_off] if cut_off else []),
    )
