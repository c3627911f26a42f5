"""The exceptions: one for each kind of the agent's errors, and two for a seller to raise."""

from typing import ClassVar

from . import _wire as wire


class StoaError(Exception):
    """Any failure that Stoa reports. `code` is the Interledger code, if a packet was rejected."""

    kind: ClassVar[str] = "error"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code


class InvalidError(StoaError, ValueError):
    """An argument cannot be used."""

    kind = "invalid"


class ConfigError(StoaError):
    """The agent's configuration is wrong, or its binary is missing."""

    kind = "config"


class StorageError(StoaError):
    """The home folder or a database in it cannot be used."""

    kind = "storage"


class NetworkError(StoaError):
    """A socket could not be opened, or the other end broke the protocol."""

    kind = "network"


class UnknownAgentError(StoaError):
    """A name leads to no agent or offer, or to several agents."""

    kind = "unknown_agent"


class OverLimitError(StoaError):
    """Going on would cost more than `max`, a budget or a limit allows."""

    kind = "over_limit"


class RefusedError(StoaError):
    """This agent, another, or a hop between them said no. A failed job is one of these."""

    kind = "refused"


class NeedsApprovalError(StoaError):
    """A person must allow it with `stoa approve`, and has not."""

    kind = "needs_approval"


class StoppedError(StoaError):
    """The agent has stopped, or is not running."""

    kind = "stopped"


class NotRunningError(StoppedError):
    """There was no agent to take the request, so it certainly had no effect."""


class OutcomeUnknownError(StoaError):
    """The request left, and no answer came: it may have been carried out and paid for.

    The same hire with this `request_id` picks it up, and is charged once.
    """

    kind = "outcome_unknown"

    def __init__(
        self, message: str, code: str | None = None, request_id: str | None = None
    ) -> None:
        super().__init__(message, code)
        self.request_id = request_id


class InvalidInput(Exception):
    """For an offered function to raise when the input is at fault. The buyer reads the text."""


class JobFailed(Exception):
    """For an offered function to raise when it cannot do the job. The buyer reads the text."""


_BY_KIND = {error.kind: error for error in StoaError.__subclasses__()}


def from_wire(error: wire.Error) -> StoaError:
    code = error.get("code")
    if code == "R00":
        return OutcomeUnknownError(error["message"], code)
    return _BY_KIND.get(error["kind"], StoaError)(error["message"], code)
