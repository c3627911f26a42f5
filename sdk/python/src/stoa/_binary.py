"""Finds the `stoa` binary."""

import os
import shutil
from importlib import metadata

from ._errors import ConfigError


def find_binary(given: str | os.PathLike[str] | None) -> str:
    """The one that is given, or that STOA names, or that the wheel installed, or one on PATH."""
    named = os.fspath(given) if given is not None else os.environ.get("STOA")
    if named:
        found = shutil.which(os.path.expanduser(named))
        if found is None:
            source = "binary=" if given is not None else "STOA"
            raise ConfigError(f"{source} names {named}, which is no program that can be run")
    else:
        found = _installed_with_package() or shutil.which("stoa")
        if found is None:
            raise ConfigError(
                "the stoa binary is not installed with this package, and is not on PATH; "
                "name it with binary= or the STOA environment variable"
            )
    return os.path.abspath(found)


def _installed_with_package() -> str | None:
    # The installer's record holds for any kind of installation, activated or not.
    try:
        files = metadata.files("stoa-agent") or []
    except metadata.PackageNotFoundError:
        return None
    scripts = (str(file.locate()) for file in files if file.name in ("stoa", "stoa.exe"))
    return next(filter(os.path.isfile, scripts), None)
