"""Opens the files of an export and an import, whether they are paths, streams or bytes."""

import io
import os
import secrets
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from stat import S_IMODE, S_ISREG
from typing import IO, TypeAlias

from vsbbf_client._endpoint import Flow
from vsbbf_client._errors import InvalidRequestError

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
Source: TypeAlias = File | bytes | bytearray | memoryview
Download: TypeAlias = Callable[[Callable[[bytes], object]], Flow[None]]
"""A download passes each part of a filter's file to the function that it is given."""

CHUNK_BYTES = 1 << 20


def write(target: File, download: Download) -> Flow[None]:
    """Write into a stream, a pipe or a device. Replace any other file, at once or not at all."""
    if not isinstance(target, str | os.PathLike):
        _check_stream(target, "write")
        yield from download(partial(_write_all, target))
        return
    status = None
    with suppress(FileNotFoundError):
        status = os.stat(target)
    if status is None or S_ISREG(status.st_mode):
        yield from _replace(Path(os.path.realpath(target)), status, download)  # a link stays one
        return
    with (yield partial(open, target, "wb", buffering=0)) as pipe:  # This waits for a reader.
        yield from download(partial(_write_all, pipe))


def open_source(source: Source) -> AbstractContextManager[IO[bytes]]:
    """Return a stream to read from. One that is the caller's stays open."""
    if isinstance(source, str | os.PathLike):
        return open(source, "rb", buffering=0)  # Closing a buffer would wait for a pipe's read.
    if isinstance(source, bytes | bytearray | memoryview):
        return io.BytesIO(source)
    _check_stream(source, "read")
    return nullcontext(source)


def bytes_left(file: IO[bytes]) -> int | None:
    """Return how much is left to read, if that can be found out without using it up."""
    # An unpacking reader says that it can seek even where the pipe below it cannot.
    layers = [file, *filter(None, [getattr(file, "fileobj", None)])]
    if not all(hasattr(each, "seekable") and each.seekable() for each in layers):
        return None
    start = file.tell()
    file.seek(0, os.SEEK_END)
    end = file.tell()
    file.seek(start)
    return end - start


def _replace(path: Path, status: os.stat_result | None, download: Download) -> Flow[None]:
    staged = path.with_name(f".vsbbf-{secrets.token_hex(8)}.partial")
    try:
        try:
            file = open(staged, "xb", opener=partial(os.open, mode=0o600 if status else 0o666))  # noqa: SIM115
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        with file:
            if status:
                _take_over(staged, status)
            yield from download(file.write)
            yield file.flush
            yield partial(os.fsync, file.fileno())
        yield partial(staged.replace, path)
    finally:
        staged.unlink(missing_ok=True)


def _take_over(path: Path, status: os.stat_result) -> None:
    """Give a file the group, owner and mode of the one that it replaces, as far as we may."""
    for owner in (-1, status.st_uid):
        with suppress(AttributeError, OSError):
            os.chown(path, owner, status.st_gid)
    with suppress(OSError):
        path.chmod(S_IMODE(status.st_mode))


def _write_all(stream: IO[bytes], data: bytes) -> None:
    # A raw stream may take only a part. Other writers take it all, whatever they return.
    while (written := stream.write(data)) != len(data) and isinstance(stream, io.RawIOBase):
        if not written:
            raise BlockingIOError("the stream takes no more bytes: pass a blocking one")
        data = data[written:]


def _check_stream(stream: object, method: str) -> None:
    if isinstance(stream, io.TextIOBase):
        raise InvalidRequestError(f"a filter file is binary: open it with mode '{method[0]}b'")
    if not hasattr(stream, method):
        raise InvalidRequestError(f"expected a path or a binary file, not {type(stream).__name__}")
