"""The terms of an offer."""

import json
from typing import Any, Literal, TypedDict, cast

from . import _wire as wire
from ._errors import InvalidError
from ._files import ANY_MEDIA_TYPE
from ._money import Amount, Asset
from ._signature import Signature


class OfferTerms(TypedDict, total=False):
    """What `offer` takes beside a name and a price. docs/selling.md explains each key."""

    description: str
    version: str
    examples: list[str]
    tags: list[str]
    languages: list[str]
    pricing: Literal["per_request", "per_second", "subscription", "free"]
    per: int
    cap: Amount
    floor: Amount
    period: str | int
    max_per_session: Amount
    session: str | int
    time_limit: str | int
    parallel: int
    latency_ms: int
    max_input_bytes: int
    max_output_bytes: int
    output_type: str
    retention: str
    logs_inputs: bool
    quality: dict[str, Any]
    geo_restrictions: list[str]
    geo: dict[str, Any]


def age(length: str | int) -> str:
    """A length of time is seconds, or text such as "15m"."""
    return length if isinstance(length, str) else f"{length}s"


def offer_of(
    name: str, price: Amount, terms: OfferTerms, signature: Signature, asset: Asset
) -> wire.Offer:
    if unknown := terms.keys() - OfferTerms.__annotations__.keys():
        known = ", ".join(OfferTerms.__annotations__)
        raise InvalidError(f"an offer has no term {min(unknown)}; the terms are {known}")
    keys: dict[str, Any] = {"description": signature.description, "price": price, **terms}
    for key in keys.keys() & ("price", "cap", "floor", "max_per_session"):
        keys[key] = str(asset.units(keys[key]))
    for key in keys.keys() & ("period", "session", "time_limit"):
        keys[key] = age(keys[key])
    for key in keys.keys() & ("quality", "geo"):
        keys[key] = json.dumps(keys[key])

    offer = cast(wire.Offer, keys)
    offer["name"] = name
    offer["stream"] = signature.is_generator and not signature.gives_file
    if signature.input_schema is not None:
        offer["input_schema"] = json.dumps(signature.input_schema)
    if signature.gives_file:
        # This has every buyer take a file.
        offer.setdefault("output_type", ANY_MEDIA_TYPE)
    else:
        offer["output_schema"] = json.dumps(signature.output_schema)
    if keys["price"] == "0":
        offer.setdefault("pricing", "free")
    return offer
