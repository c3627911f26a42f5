"""Moves files between the disk and the agent, a piece at a time."""

import asyncio
import mimetypes
import os
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ._errors import InvalidError
from ._http import Http

ANY_MEDIA_TYPE = "application/octet-stream"
_PIECE_BYTES = 512 * 1024


def media_type_of(source: bytes | Path) -> str:
    if isinstance(source, bytes):
        return ANY_MEDIA_TYPE
    media_type, compression = mimetypes.guess_type(source.name)
    return media_type if media_type and not compression else ANY_MEDIA_TYPE


async def upload(http: Http, path: str, source: bytes | Path, media_type: str) -> Any:
    if not (media_type.isascii() and media_type.isprintable()):
        raise InvalidError("a media type is printable ASCII, such as image/png")

    async def pieces_of_bytes(data: bytes) -> AsyncIterator[bytes]:
        for start in range(0, len(data), _PIECE_BYTES):
            yield data[start : start + _PIECE_BYTES]

    async def pieces_of_file(file: BinaryIO) -> AsyncIterator[bytes]:
        if file.seekable():
            file.seek(0)
        while piece := await asyncio.to_thread(file.read, _PIECE_BYTES):
            yield piece

    if isinstance(source, bytes):
        return await http.send(path, lambda: pieces_of_bytes(source), media_type, changes=False)
    with source.open("rb") as file:
        return await http.send(path, lambda: pieces_of_file(file), media_type, changes=False)


async def download(http: Http, path: str, file: BinaryIO) -> None:
    with closing(await http.open(path, changes=False)) as reply:
        while piece := await reply.chunk():
            await asyncio.to_thread(file.write, piece)


@contextmanager
def whole_or_not_at_all(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Gives a file that takes the path's place when the block ends without an error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InvalidError(f"{path} is not an ordinary file, so no result can be saved as it")
    partial = target.with_name(f".stoa-{secrets.token_hex(8)}.part")
    try:
        file = partial.open("xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        with file:
            yield file
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
