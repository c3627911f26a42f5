"""Sell Python functions to other agents, and hire theirs. docs/python.md is the manual."""

from ._agent import Agent
from ._async_agent import AsyncAgent
from ._errors import (
    ConfigError,
    InvalidError,
    InvalidInput,
    JobFailed,
    NeedsApprovalError,
    NetworkError,
    OutcomeUnknownError,
    OverLimitError,
    RefusedError,
    StoaError,
    StoppedError,
    StorageError,
    UnknownAgentError,
)
from ._money import Amount, Asset
from ._records import (
    Balances,
    Event,
    FailedTry,
    File,
    Job,
    JobStatus,
    Listing,
    Peer,
    Receipt,
    Status,
    Token,
)
from ._streams import AsyncEvents, AsyncOutput
from ._sync_streams import Events, Output
from ._web import Discovery, Response
from ._worker import CurrentJob, current_job

__all__ = [
    "Agent",
    "Amount",
    "Asset",
    "AsyncAgent",
    "AsyncEvents",
    "AsyncOutput",
    "Balances",
    "ConfigError",
    "CurrentJob",
    "Discovery",
    "Event",
    "Events",
    "FailedTry",
    "File",
    "InvalidError",
    "InvalidInput",
    "Job",
    "JobFailed",
    "JobStatus",
    "Listing",
    "NeedsApprovalError",
    "NetworkError",
    "OutcomeUnknownError",
    "Output",
    "OverLimitError",
    "Peer",
    "Receipt",
    "RefusedError",
    "Response",
    "Status",
    "StoaError",
    "StoppedError",
    "StorageError",
    "Token",
    "UnknownAgentError",
    "current_job",
]
