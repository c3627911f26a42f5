"""Makes the request for a hire, and says what is known when one is cut short."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypedDict

from pydantic_core import to_jsonable_python

from . import _files as files
from . import _wire as wire
from ._errors import InvalidError, NetworkError, NotRunningError, OutcomeUnknownError, StoppedError
from ._http import Http
from ._money import Amount, Asset


class HireOptions(TypedDict, total=False):
    """What `hire` and `stream` take beside a capability and an input."""

    params: Mapping[str, object] | None
    """Named values that go with the input."""
    max: Amount | None
    """The most to spend, fees included. By default 5,000 units."""
    seller: str | None
    """A name, address or key. By default the most trusted seller within `max`."""
    request_id: str | None
    """The same hire with it again gives the first outcome, and is charged once."""
    media_type: str | None
    """Of an input that is a file. By default it goes by the file's name."""
    confidential: bool
    """Whether the input must be sealed, and shown to no second seller."""


class Hire:
    """One hire, checked and given its request id, before anything is sent."""

    def __init__(self, capability: str, input: object, options: HireOptions, asset: Asset) -> None:
        if unknown := options.keys() - HireOptions.__annotations__.keys():
            known = ", ".join(HireOptions.__annotations__)
            raise InvalidError(f"a hire has no option {min(unknown)}; the options are {known}")
        request_id = options.get("request_id")
        self.request_id = secrets.token_hex(16) if request_id is None else request_id
        most = options.get("max")
        params = options.get("params") or {}
        self._request: wire.HireRequest = {
            "capability": capability,
            "params": [(name, _as_text(value)) for name, value in params.items()],
            "agent": options.get("seller"),
            "max": None if most is None else str(asset.units(most)),
            "confidential": options.get("confidential", False),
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
            self._request["input"] = _as_text(input)

    async def request(self, http: Http) -> wire.HireRequest:
        """Gives the agent the input's file, if it has one. Nothing is paid yet."""
        if self._file is not None:
            media_type = self._media_type or files.media_type_of(self._file)
            self._request["file"] = await files.upload(http, "files", self._file, media_type)
        return self._request

    @contextmanager
    def under_way(self) -> Iterator[None]:
        """Surrounds what may come after money has left."""
        try:
            yield
        except NotRunningError:
            raise
        except (OutcomeUnknownError, StoppedError, NetworkError) as error:
            message = f"{error}; the outcome is unknown, and {self.advice}"
            raise OutcomeUnknownError(message, error.code, self.request_id) from None

    @property
    def advice(self) -> str:
        return f"the same hire with request_id={self.request_id!r} picks it up, charged once"


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    try:
        return json.dumps(
            to_jsonable_python(value), ensure_ascii=False, allow_nan=False, separators=(",", ":")
        )
    except ValueError as error:
        raise InvalidError(f"a {type(value).__name__} cannot be sent as JSON: {error}") from None
