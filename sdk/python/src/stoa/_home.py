"""An agent's home folder: making it, changing its config, and finding the agent that runs in it."""

import asyncio
import json
import logging
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ._errors import ConfigError

log = logging.getLogger("stoa")

_FREE_PORT = "127.0.0.1:0"


@dataclass(frozen=True)
class Access:
    """The way to an agent's admin API."""

    url: str
    token: str = field(repr=False)


def running_agent(home: Path) -> Access | None:
    """The way to the agent that is running in the folder, if one is."""
    try:
        # A killed agent leaves admin.json behind, and its port may now be anyone's.
        if not _is_locked(home):
            return None
        access = json.loads((home / "admin.json").read_bytes())
        return Access(access["url"], access["token"])
    except (FileNotFoundError, NotADirectoryError):
        return None


def _is_locked(home: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with open(home / "lock", "rb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


async def prepare(binary: str, home: Path, name: str | None, config: Mapping[str, object]) -> None:
    """Makes an agent if the folder has none, and sets the keys."""
    keys = {key: _as_argument(value) for key, value in _flatten(config).items()}
    if not (home / "stoa.toml").exists():
        listen = keys.pop("listen", _FREE_PORT)
        await _run(binary, home, "init", f"--listen={listen}", "--", name or home.name.lstrip("."))
    elif keys.get("listen", "").endswith(":0"):
        # The free port was picked when the agent was made, and others know it by that.
        del keys["listen"]
    for key, value in keys.items():
        if note := await _run(binary, home, "config", "set", "--", key, value):
            log.warning("%s: %s", key, note)


def _flatten(table: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _as_argument(value: object) -> str:
    if value is None:
        return ""
    return json.dumps(value) if isinstance(value, bool | list | tuple) else str(value)


async def _run(binary: str, home: Path, *arguments: str) -> str:
    """Runs one verb, and gives what it noted on standard error."""
    done = await asyncio.to_thread(
        subprocess.run,
        [binary, f"--home={home}", *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    note = done.stderr.decode(errors="replace").strip()
    if done.returncode != 0:
        raise ConfigError(note.removeprefix("error: ") or f"{binary} ended with {done.returncode}")
    return note
