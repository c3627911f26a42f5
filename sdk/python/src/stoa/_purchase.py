"""Says what is known when a request that may have paid is cut short."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from ._errors import NetworkError, NotRunningError, OutcomeUnknownError, StoppedError


class Purchase:
    """A request that is charged once, however often it is made with its id."""

    def __init__(self, verb: str, request_id: str | None) -> None:
        self._verb = verb
        self.request_id = secrets.token_hex(16) if request_id is None else request_id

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
        again = f"the same {self._verb} with request_id={self.request_id!r}"
        return f"{again} picks it up, charged once"
