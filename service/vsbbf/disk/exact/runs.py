"""Writes, reads and searches a run, which never changes once it is written.

The methods block on the disk unless they say otherwise.
"""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from vsbbf import kernel
from vsbbf.disk.directory import CACHE_BYTES, cause_of
from vsbbf.disk.exact.merging import Stream
from vsbbf.disk.exact.run_files import RunFiles
from vsbbf.disk.exact.run_index import RunIndex
from vsbbf.disk.format.exact_state import RunInfo
from vsbbf.disk.format.run_blocks import (
    NO_ENTRIES,
    Entries,
    as_blocks,
    count_blocks,
    decode_blocks,
    encode_blocks,
    find_damaged,
)
from vsbbf.disk.space_reserve import require_space
from vsbbf.filesystem import sync_file, sync_path
from vsbbf.kernel.buffers import Bytes
from vsbbf.kernel.exact_layout import (
    ADDED,
    NOT_CACHED,
    REMOVED,
    RUN_BLOCK_BYTES,
    RUN_BLOCK_ENTRIES,
    SEARCHED,
    UNKNOWN,
    SearchedRun,
)

READ_BLOCKS = 256
_SKIP_UNLESS_UNKNOWN = bytes(0 if state == UNKNOWN else 0xFF for state in range(256))
"""This makes flags for a Bloom filter, which sets those that pass it to `UNKNOWN` again."""
_WRITE_BYTES = 2 << 20
"""Aligned writes of this size let Linux cache a file in large pages, in which reads are faster."""
_MAX_PARTS_AT_ONCE = 64


class RunDamagedError(Exception):
    """A run's file is missing, has the wrong size or fails a checksum."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}{cause}")
        self.path = path


class Run:
    """Stands for one run. Its file is not deleted while this object lives."""

    __slots__ = ("__weakref__", "_files", "index", "info", "path")

    def __init__(self, files: RunFiles, path: Path, info: RunInfo, index: RunIndex) -> None:
        self._files, self.path, self.info, self.index = files, path, info, index
        files.keep_for(path, self)

    def scan(self, read_blocks: int = READ_BLOCKS, fills_index: bool = False) -> Stream:
        """Yield every entry, and check every block. The file is open only during each read."""
        info = self.info
        for number in range(0, info.blocks, read_blocks):
            with self._missing_as_damage(), self.path.open("rb", buffering=0) as file:
                if (size_bytes := os.fstat(file.fileno()).st_size) != info.size_bytes:
                    cause = f": the file has {size_bytes:,} bytes, and not {info.size_bytes:,}"
                    raise RunDamagedError(self.path, cause)
                wanted = min(read_blocks, info.blocks - number) * RUN_BLOCK_BYTES
                blocks = as_blocks(
                    data := os.pread(file.fileno(), wanted, number * RUN_BLOCK_BYTES)
                )
            is_damaged = find_damaged(blocks, info.salt, number)
            if is_damaged.any() or len(data) < wanted:
                raise self._damaged_at(number + int(np.append(is_damaged, True).argmax()))
            entries = decode_blocks(blocks).part(0, info.entries - number * RUN_BLOCK_ENTRIES)
            if fills_index:
                self.index.add(blocks, entries)
            yield entries

    def search(self, digests: Bytes, states: bytearray, may_wait: bool) -> int | None:
        """Replace each state that is `UNKNOWN` if the run has the key, and count the blocks read.

        Without `may_wait` this does not block, and returns None where it would have to.
        """
        if not self.index.bloom:
            return self._search_file(digests, states, may_wait)
        passed = states.translate(_SKIP_UNLESS_UNKNOWN)
        if not self.index.bloom.query(digests, passed):
            return 0
        reads, found = self._search_file(digests, passed, may_wait), np.frombuffer(passed, np.uint8)
        np.copyto(
            np.frombuffer(states, np.uint8), found, where=(found == ADDED) | (found == REMOVED)
        )
        return reads

    def _search_file(self, digests: Bytes, states: bytearray, may_wait: bool) -> int | None:
        if may_wait:
            with self._missing_as_damage():
                descriptor = self._files.open(self.path)
        elif (cached := self._files.if_open(self.path)) is None:
            return None
        else:
            descriptor = cached
        index, info = self.index, self.info
        run = SearchedRun(index.words, index.stride, info.blocks, info.salt, info.removals > 0)
        reads, outcome = kernel.search_run(descriptor.number, run, digests, states, may_wait)
        if outcome not in (SEARCHED, NOT_CACHED):
            raise self._damaged_at(outcome)
        return reads if outcome == SEARCHED else None

    def _damaged_at(self, number: int) -> RunDamagedError:
        cause = f", offset {number * RUN_BLOCK_BYTES}: a block is cut off or fails its checksum"
        return RunDamagedError(self.path, cause)

    @contextmanager
    def _missing_as_damage(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError as error:
            raise RunDamagedError(self.path, f": {cause_of(error)}") from None


class RunWriter:
    """Writes a run in steps of bounded length."""

    def __init__(self, path: Path, number: int, most_entries: int, index: RunIndex) -> None:
        self._path, self._index = path, index
        self._info = RunInfo(number, secrets.randbits(64), 0, 0)
        self._most_bytes, self._written_bytes = count_blocks(most_entries) * RUN_BLOCK_BYTES, 0
        self._waiting = NO_ENTRIES
        """These entries do not fill a block yet."""
        self._unwritten = bytearray()

    def write(self, stream: Stream, is_last: bool) -> bool:
        """Write some of a stream, and return whether it has ended. The last one ends the file."""
        require_space(self._path.parent, self._most_bytes - self._written_bytes)
        start_bytes, parts = self._written_bytes, 0
        with self._path.open("ab" if start_bytes else "wb") as file:
            while (entries := next(stream, None)) is not None:
                entries = self._waiting.followed_by(entries) if self._waiting.size else entries
                whole = entries.size - entries.size % RUN_BLOCK_ENTRIES
                self._encode(entries.part(0, whole))
                self._write(file, len(self._unwritten) // _WRITE_BYTES * _WRITE_BYTES)
                self._waiting, parts = entries.part(whole), parts + 1
                if self._written_bytes - start_bytes >= CACHE_BYTES or parts == _MAX_PARTS_AT_ONCE:
                    break
            if ends_file := entries is None and is_last:
                self._encode(self._waiting)
                self._write(file, len(self._unwritten))
            # Syncing as we go keeps the log's own syncs from queueing behind gigabytes.
            file.flush()
            sync_file(file.fileno())
        if ends_file:
            sync_path(self._path.parent)
        return entries is None

    def finish(self, files: RunFiles) -> Run | None:
        """Return the run, or None if it has no entries. This does not block."""
        if self._info.entries:
            return Run(files, self._path, self._info, self._index)
        files.discard([self._path])
        return None

    def _encode(self, entries: Entries) -> None:
        info = self._info
        self._index.add(blocks := encode_blocks(entries, info.salt, info.blocks), entries)
        self._unwritten += blocks.reshape(-1).data
        self._info = info._replace(
            entries=info.entries + entries.size, removals=info.removals + entries.removals
        )

    def _write(self, file: BinaryIO, size_bytes: int) -> None:
        file.write(memoryview(self._unwritten)[:size_bytes])
        del self._unwritten[:size_bytes]
        self._written_bytes += size_bytes
