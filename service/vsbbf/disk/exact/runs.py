"""Writes, reads and searches a run, which never changes once it is written.

The methods block on the disk unless they say otherwise.
"""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vsbbf import kernel
from vsbbf.disk.directory import CACHE_BYTES, cause_of
from vsbbf.disk.exact.merging import Stream
from vsbbf.disk.exact.run_files import RunFiles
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
from vsbbf.kernel.buffers import Bytes, Words
from vsbbf.kernel.exact_layout import (
    NOT_CACHED,
    RUN_BLOCK_BYTES,
    RUN_BLOCK_ENTRIES,
    SEARCHED,
    SearchedRun,
)

READ_BLOCKS = 256
_FREE_INDEX_BYTES = 64
"""A filter's bookkeeping pays for indexes of this size."""
_MAX_PARTS_AT_ONCE = 64


class RunDamagedError(Exception):
    """A run's file is missing, has the wrong size or fails a checksum."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}{cause}")
        self.filter_id = int(path.name.partition("-")[0])


class _IndexBuilder:
    """Notes the first word of every `stride`th block, in as few bytes as it is allowed."""

    def __init__(self, most_blocks: int, most_bytes: int) -> None:
        self._stride = -(-most_blocks * 8 // max(most_bytes, _FREE_INDEX_BYTES)) or 1
        self._words, self.blocks = bytearray(), 0

    def add(self, blocks: Words) -> None:
        self._words += blocks[-self.blocks % self._stride :: self._stride, 0].tobytes()
        self.blocks += len(blocks)

    def finish(self, info: RunInfo) -> SearchedRun:
        words = np.frombuffer(self._words, "<u8").copy()
        return SearchedRun(words, self._stride, info.blocks, info.salt, info.removals > 0)


class Run:
    """Stands for one run. Its file is not deleted while this object lives."""

    __slots__ = ("__weakref__", "_files", "info", "path", "searched")

    searched: SearchedRun
    """This holds the index. `load` or a `RunWriter` sets it."""

    def __init__(self, files: RunFiles, path: Path, info: RunInfo) -> None:
        self._files, self.path, self.info = files, path, info
        files.keep_for(path, self)

    @property
    def charged_bytes(self) -> int:
        size_bytes = self.searched.index_words.nbytes
        return size_bytes if size_bytes > _FREE_INDEX_BYTES else 0

    def thin_index(self, most_bytes: int) -> None:
        """Halve the index until it costs no more than this. A search then reads more blocks."""
        while self.charged_bytes > most_bytes:
            words, stride, *_ = self.searched
            self.searched = self.searched._replace(index_words=words[::2].copy(), stride=2 * stride)

    def load(self, most_index_bytes: int) -> Stream:
        """Do as `scan` does, and build the index on the way."""
        index = _IndexBuilder(self.info.blocks, most_index_bytes)
        yield from self.scan(index=index)
        self.searched = index.finish(self.info)

    def scan(self, read_blocks: int = READ_BLOCKS, index: _IndexBuilder | None = None) -> Stream:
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
            if index:
                index.add(blocks)
            yield decode_blocks(blocks).part(0, info.entries - number * RUN_BLOCK_ENTRIES)

    def search(self, digests: Bytes, states: bytearray, may_wait: bool) -> int | None:
        """Replace each state that is `UNKNOWN` if the run has the key, and count the blocks read.

        Without `may_wait` this does not block, and returns None where it would have to.
        """
        if may_wait:
            with self._missing_as_damage():
                descriptor = self._files.open(self.path)
        elif (cached := self._files.if_open(self.path)) is None:
            return None
        else:
            descriptor = cached
        reads, outcome = kernel.search_run(
            descriptor.number, self.searched, digests, states, may_wait
        )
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

    def __init__(self, path: Path, number: int, most_entries: int, most_index_bytes: int) -> None:
        self.path = path
        self._info = RunInfo(number, secrets.randbits(64), 0, 0)
        self._most_blocks = count_blocks(most_entries)
        self._index = _IndexBuilder(self._most_blocks, most_index_bytes)
        self._waiting = NO_ENTRIES
        """These entries do not fill a block yet."""

    def write(self, stream: Stream, is_last: bool) -> bool:
        """Write some of a stream, and return whether it has ended. The last one ends the file."""
        start, parts = self._index.blocks, 0
        require_space(self.path.parent, (self._most_blocks - start) * RUN_BLOCK_BYTES)
        with self.path.open("ab" if start else "wb") as file:
            while (entries := next(stream, None)) is not None:
                entries = self._waiting.followed_by(entries) if self._waiting.size else entries
                whole = entries.size - entries.size % RUN_BLOCK_ENTRIES
                file.write(self._encode(entries.part(0, whole)).data)
                self._waiting, parts = entries.part(whole), parts + 1
                written_bytes = (self._index.blocks - start) * RUN_BLOCK_BYTES
                if written_bytes >= CACHE_BYTES or parts == _MAX_PARTS_AT_ONCE:
                    break
            if entries is None and is_last:
                file.write(self._encode(self._waiting).data)
            # Syncing as we go keeps the log's own syncs from queueing behind gigabytes.
            file.flush()
            sync_file(file.fileno())
        if entries is None and is_last:
            sync_path(self.path.parent)
        return entries is None

    def finish(self, files: RunFiles) -> Run | None:
        """Return the run, or None if it has no entries. This does not block."""
        if not self._info.entries:
            files.discard([self.path])
            return None
        run = Run(files, self.path, self._info)
        run.searched = self._index.finish(self._info)
        return run

    def _encode(self, entries: Entries) -> Words:
        info = self._info
        self._index.add(blocks := encode_blocks(entries, info.salt, self._index.blocks))
        self._info = info._replace(
            entries=info.entries + entries.size, removals=info.removals + entries.removals
        )
        return blocks.reshape(-1)
