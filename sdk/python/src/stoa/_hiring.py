"""Makes the request for a hire, and says what is known when one is cut short."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict

from pydantic_core import to_jsonable_python

from . import _files as files
from . import _wire as wire
from ._errors import InvalidError
from ._http import Http
from ._money import Amount, Asset
from ._purchase import Purchase


class HireOptions(TypedDict, total=False):
    """What `hire` and `stream` take beside a capability and an input."""

    params: Mapping[str, object] | None
    """Named values that go with the input."""
    max: Amount | None
    """The most to spend, fees included. By default 5,000 units."""
    seller: str | None
    """A name, address, key or URL. By default the most trusted seller within `max`."""
    request_id: str | None
    """The same hire with it again gives the first outcome, and is charged once."""
    media_type: str | None
    """Of an input that is a file. By default it goes by the file's name."""
    confidential: bool
    """Whether the input must be sealed, and shown to no second seller."""
    identity: str | None
    """For a seller on the web: the purpose of the identity to log in as."""


class Hire(Purchase):
    """One hire, checked and given its request id, before anything is sent."""

    def __init__(self, capability: str, input: object, options: HireOptions, asset: Asset) -> None:
        if unknown := options.keys() - HireOptions.__annotations__.keys():
            known = ", ".join(HireOptions.__annotations__)
            raise InvalidError(f"a hire has no option {min(unknown)}; the options are {known}")
        super().__init__("hire", options.get("request_id"))
        most = options.get("max")
        params = options.get("params") or {}
        self._request: wire.HireRequest = {
            "capability": capability,
            "params": [(name, as_text(value)) for name, value in params.items()],
            "agent": options.get("seller"),
            "max": None if most is None else str(asset.units(most)),
            "confidential": options.get("confidential", False),
            "purpose": options.get("identity"),
            "request_id": self.request_id,
            "takes_file": True,
        }
        self._media_type = options.get("media_type")
        self._file: bytes | Path | None = None
        if isinstance(input, bytes | bytearray | memoryview):
            self._file = bytes(input)
        elif isinstance(input, os.PathLike):
            self._file = Path(input)
        else:
            self._request["input"] = as_text(input)

    async def request(self, http: Http) -> wire.HireRequest:
        """Gives the agent the input's file, if it has one. Nothing is paid yet."""
        if self._file is not None:
            media_type = self._media_type or files.media_type_of(self._file)
            self._request["file"] = await files.upload(http, "files", self._file, media_type)
        return self._request


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    try:
        return json.dumps(
            to_jsonable_python(value), ensure_ascii=False, allow_nan=False, separators=(",", ":")
        )
    except ValueError as error:
        raise InvalidError(f"a {type(value).__name__} cannot be sent as JSON: {error}") from None
