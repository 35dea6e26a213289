"""Writes and reads a snapshot, which is a filter file, a slice at a time."""

import asyncio
import mmap
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from vsbbf.disk.directory import CACHE_BYTES, uncache
from vsbbf.disk.space_reserve import require_space
from vsbbf.disk.threads import in_thread, remove_later
from vsbbf.errors import InvalidFileError
from vsbbf.filesystem import sync_file
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import PREAMBLE, Header, decode_header, header_size
from vsbbf.filter.format.stream import Export, feed, read_filter
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import Steps, finish


async def write_snapshot(path: Path, export: Export) -> int:
    """Write a snapshot, and return the checksum of its checksums. Its folder is not synced."""
    chunks, checksum, left_bytes = iter(export), 0, export.size_bytes
    try:
        while part := await run_cooperatively(_take(chunks)):
            mode = "wb" if left_bytes == export.size_bytes else "ab"
            await in_thread(_write, path, mode, part, left_bytes)
            checksum, left_bytes = zlib.crc32(part[-1]), left_bytes - sum(map(len, part))
    except asyncio.CancelledError:
        remove_later([path])
        raise
    except BaseException:
        with suppress(OSError):
            await in_thread(path.unlink)
        raise
    return checksum


def _take(chunks: Iterator[bytes]) -> Steps[list[bytes]]:
    part, size = [], 0
    while size < CACHE_BYTES and (chunk := next(chunks, None)):
        part.append(chunk)
        size += len(chunk)
        yield
    return part


def _write(path: Path, mode: str, part: list[bytes], left_bytes: int) -> None:
    require_space(path.parent, left_bytes)
    # Syncing as we go also keeps the log's own syncs from queueing behind gigabytes.
    with path.open(mode) as file:
        file.writelines(part)
        file.flush()
        sync_file(file.fileno())
        uncache(file.fileno())


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        if len(preamble := file.read(PREAMBLE.size)) < PREAMBLE.size:
            raise InvalidFileError("the file is truncated in its header")
        return decode_header(preamble + file.read(header_size(preamble) - PREAMBLE.size))


def read_snapshot(path: Path, checksum: int, budget: Budget, clock: Clock) -> Steps[Core]:
    with path.open("rb") as file:
        return (yield from _read(file, checksum, budget, clock, None))


def check_snapshot(path: Path, checksum: int) -> None:
    """Check every byte of a snapshot, without taking memory for its bits."""
    with path.open("rb") as file:
        untouched = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        finish(_read(file, checksum, Budget(1 << 20), lambda: 0, untouched))


def _read(
    file: BinaryIO, checksum: int, budget: Budget, clock: Clock, mapped: memoryview | None
) -> Steps[Core]:
    size, last, uncached = os.fstat(file.fileno()).st_size, b"", 0

    def read(wanted: int) -> bytes:
        nonlocal last, uncached
        data = file.read(wanted)
        if not data or file.tell() - uncached >= CACHE_BYTES:
            uncache(file.fileno())
            uncached = file.tell()
        if not data and file.tell() == size and zlib.crc32(last) != checksum:
            raise InvalidFileError("it is not the file that was written under this name")
        last = data
        return data

    return feed(read_filter(size, budget, clock, mapped), read)
