"""The three ways to reach an agent, and what each leaves to be cleaned up."""

import os
import shutil
import tempfile
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias
from urllib.parse import urlsplit

from ._binary import find_binary
from ._errors import InvalidError, StoppedError
from ._home import Access, prepare, running_agent
from ._process import AgentProcess

StrPath: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Connection:
    locate: Callable[[], Access | None]
    """Gives the way to the agent as it is now, or None if it is not running."""
    home: Path | None = None
    process: AgentProcess | None = None
    """The agent, if this program started it."""


Connector: TypeAlias = Callable[[AsyncExitStack], Awaitable[Connection]]


def to_home(
    folder: StrPath, name: str | None, config: Mapping[str, object] | None, binary: StrPath | None
) -> Connector:
    home = Path(os.path.abspath(os.path.expanduser(folder)))

    def locate() -> Access | None:
        return running_agent(home)

    async def connect(cleanup: AsyncExitStack) -> Connection:
        if config or locate() is None:
            await prepare(find_binary(binary), home, name, config or {})
        if locate() is not None:
            return Connection(locate, home)
        process = AgentProcess(find_binary(binary), home)
        cleanup.push_async_callback(process.stop)
        try:
            await process.ready()
        except StoppedError:
            if locate() is None:
                raise
            return Connection(locate, home)  # Another program started it first.
        return Connection(locate, home, process)

    return connect


def to_temporary(
    name: str, config: Mapping[str, object] | None, binary: StrPath | None
) -> Connector:
    async def connect(cleanup: AsyncExitStack) -> Connection:
        folder = tempfile.mkdtemp(prefix="stoa-")
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        return await to_home(folder, name, config, binary)(cleanup)

    return connect


def to_url(url: str, token: str) -> Connector:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
        raise InvalidError("the admin API's URL is like http://127.0.0.1:PORT, as in admin.json")
    access = Access(url.rstrip("/"), token.strip())
    if not (access.token and access.token.isascii() and access.token.isprintable()):
        raise InvalidError("a token is one word, from admin.json or `stoa token new`")
    return to_located(lambda: access)


def to_located(locate: Callable[[], Access | None]) -> Connector:
    async def connect(cleanup: AsyncExitStack) -> Connection:
        return Connection(locate)

    return connect
