"""Saves and loads a filter through a path, a binary stream or bytes."""

import io
import mmap
import os
from pathlib import Path
from stat import S_ISREG
from typing import IO, TypeAlias

from vsbbf.errors import InvalidFileError, quote
from vsbbf.filesystem import write_file
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import PREAMBLE, is_exact
from vsbbf.filter.format.stream import Export, feed, read_filter
from vsbbf.in_process.copying import new_budget
from vsbbf.kernel.buffers import Bytes
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.steps import finish

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


def save(target: File, core: Core) -> None:
    if isinstance(target, str | os.PathLike):
        write_file(Path(target), Export(core))
        return
    _check_stream(target, "write")
    for chunk in Export(core):
        # A raw stream may take only a part. Other writers take it all, whatever they return.
        while (written := target.write(chunk)) != len(chunk) and isinstance(target, io.RawIOBase):
            if not written:
                raise BlockingIOError("the stream takes no more bytes: pass a blocking one")
            chunk = chunk[written:]


def load(source: File, clock: Clock, mapped: bool) -> Core:
    if not isinstance(source, str | os.PathLike):
        _check_stream(source, "read")
        if mapped:
            raise TypeError("mmap=True needs the path of a file, and not a stream")
        return _read(source, None, clock, may_go_on=True)
    with Path(source).open("rb") as file:
        try:
            return _load_file(file, clock, mapped)
        except InvalidFileError as error:
            raise InvalidFileError(f"{source}: {error}") from None


def load_bytes(data: Bytes, clock: Clock) -> Core:
    if not isinstance(data, bytes | bytearray | memoryview | mmap.mmap):
        raise TypeError(f"expected the bytes of a filter, not {quote(data)}: `load` takes a file")
    return _read(io.BytesIO(data), memoryview(data).nbytes, clock)


def _load_file(file: IO[bytes], clock: Clock, mapped: bool) -> Core:
    """Check the whole file where it lies. Then use it there, or copy it into memory."""
    status = os.fstat(file.fileno())
    if not S_ISREG(status.st_mode):
        if mapped:
            raise InvalidFileError("a pipe or a device cannot be mapped: load it without mmap")
        return _read(file, None, clock)
    size = status.st_size
    view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if size else b"")
    if mapped or not is_exact(bytes(view[: PREAMBLE.size]).ljust(PREAMBLE.size)):
        core = finish(feed(read_filter(size, new_budget(), clock, view), file.read))
        if mapped:
            core.redate()
            return core
        del core
    del view
    file.seek(0)
    return _read(file, size, clock)


def _read(stream: IO[bytes], size_bytes: int | None, clock: Clock, may_go_on: bool = False) -> Core:
    def read_fully(size: int) -> bytes:
        parts = []
        while size and (part := stream.read(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    reader = read_filter(size_bytes, new_budget(), clock, may_go_on=may_go_on)
    core = finish(feed(reader, read_fully))
    core.redate()
    return core


def _check_stream(stream: object, method: str) -> None:
    if isinstance(stream, io.TextIOBase):
        raise TypeError(f"a filter file is binary: open it with mode '{method[0]}b'")
    if not hasattr(stream, method):
        raise TypeError(
            f"expected a path or a binary file, not {quote(stream)}: for bytes, there are "
            "`to_bytes` and `Filter.from_bytes`"
        )
