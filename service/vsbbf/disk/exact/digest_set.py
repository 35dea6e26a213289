"""Implements a durable set of digests, from two write buffers and a list of runs.

The active buffer takes changes. When it is full it is frozen, and written to a run while a new one
takes over. A lookup asks the active buffer, the frozen one and the runs, in that order. Changes to
the keys need the filter's name locked. Flushes and merges do not, since they change no answer.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from vsbbf.disk.exact.merging import Stream, merge_streams, sort_table
from vsbbf.disk.exact.run_list import RunList, Version
from vsbbf.disk.exact.runs import READ_BLOCKS, Run
from vsbbf.disk.exact.storage import ExactStorage, FilterThreads
from vsbbf.disk.exact.write_buffer import WriteBuffer
from vsbbf.disk.format.run_blocks import Entries
from vsbbf.errors import StorageError
from vsbbf.kernel.buffers import Bytes
from vsbbf.kernel.exact_layout import ADDED, REMOVED
from vsbbf.scheduling.steps import SLICE_KEYS


class _Frozen(NamedTuple):
    """Holds a buffer that takes no more changes, and how the filter stood at its last."""

    buffer: WriteBuffer
    number: int
    keys: int


class KeySnapshot(NamedTuple):
    """Holds a filter's keys as they were at one moment, whatever happens to the filter after."""

    runs: Sequence[Run]
    tables: Sequence[Entries]
    keys: int

    def stream(self, read_blocks: int = READ_BLOCKS) -> Stream:
        """Return the keys in order. Reading the stream blocks on the disk."""
        streams = [*(run.scan(read_blocks) for run in self.runs), *map(sort_table, self.tables)]
        return merge_streams(streams, keep_removals=False)


class DigestSet:
    """Holds the keys of one exact filter, and counts them."""

    def __init__(self, storage: ExactStorage, runs: RunList) -> None:
        self.runs = runs
        self.count, self._last_number = runs.version.header.keys, runs.version.number
        self._storage = storage
        self._active = WriteBuffer(storage.budget)
        self._frozen: _Frozen | None = None
        self._flushing = asyncio.Lock()
        self._flush_threads = FilterThreads(storage)
        """A checkpoint needs every filter's flush, so a read that hangs must not fail that."""

    @property
    def buffers(self) -> list[WriteBuffer]:
        """Return the buffers, the newest first."""
        return [self._active, self._frozen.buffer] if self._frozen else [self._active]

    @property
    def buffer_charge(self) -> int:
        return sum(buffer.charged_bytes for buffer in self.buffers)

    @property
    def has_frozen_buffer(self) -> bool:
        return self._frozen is not None

    @property
    def needs_log(self) -> bool:
        return self._last_number > self.runs.version.number

    def look_up_now(self, digests: Bytes, states: bytearray) -> bool:
        """Settle the states that are `UNKNOWN`, or return False if that would take a wait.

        The state of a key that is nowhere stays `UNKNOWN`.
        """
        self._look_in_buffers(digests, states)
        return self.runs.search_now(digests, states)

    async def look_up(self, digests: Bytes, states: bytearray) -> None:
        self._look_in_buffers(digests, states)
        await self.runs.search(digests, states)

    async def make_room(self, keys: int) -> None:
        """Wait until the active buffer can take this many keys, or is empty."""
        while self._active.entries and not self._active.has_room_for(keys):
            if self._frozen:
                await self.flush(only_frozen=True)
            else:
                self._freeze()

    def apply(self, digests: Bytes, state: int, number: int) -> bytearray:
        """Make the change of a record, and flag the first place of each key in it.

        A record has only keys that were in the other state, which is what keeps the count exact.
        """
        changed = self._active.put(digests, state)
        difference = changed.count(1) * {ADDED: 1, REMOVED: -1}[state]
        self.count, self._last_number = self.count + difference, number
        return changed

    async def repay_overdraft(self) -> None:
        """Write the buffers out if the budget had no room for them. The log has them anyway."""
        budget = self._storage.budget
        if budget.used_bytes > budget.total_bytes and self.buffer_charge:
            with suppress(StorageError):
                await self.flush()

    async def flush(self, only_frozen: bool = False) -> None:
        """Write the changes so far to a run, so that they need no memory and no log."""
        async with self._flushing, self._storage.flushes:
            await self._write_frozen()
            if self.needs_log and not (only_frozen or self._frozen):
                self._freeze()
            if not only_frozen:
                await self._write_frozen()

    async def snapshot(self) -> KeySnapshot:
        if sum(buffer.entries for buffer in self.buffers) > SLICE_KEYS:
            with suppress(StorageError):  # Then it keeps a copy of the buffers instead.
                await self.flush()
        tables = [buffer.table(copy=buffer is self._active) for buffer in reversed(self.buffers)]
        return KeySnapshot(self.runs.version.runs, tables, self.count)

    async def replace_all(self, run: Run | None) -> None:
        """Let the keys of this run, or none, take the place of all that there are."""

        def replace(current: Version) -> Version:
            header = current.header._replace(keys=run.info.entries if run else 0)
            return Version(self._last_number, header, (run,) if run else ())

        with self.runs.journal.changing("keys"):
            await self.runs.revise(replace, run, self._drop_written, may_use_reserve=run is None)

    def release(self) -> None:
        for buffer in self.buffers:
            buffer.release()
        self._active, self._frozen = WriteBuffer(self._storage.budget), None
        self._last_number = self.runs.version.number
        self.runs.release()

    def _look_in_buffers(self, digests: Bytes, states: bytearray) -> None:
        for buffer in self.buffers:
            buffer.get(digests, states)

    def _freeze(self) -> None:
        frozen = _Frozen(self._active, self._last_number, self.count)
        self._active, self._frozen = WriteBuffer(self._storage.budget), frozen

    async def _write_frozen(self) -> None:
        if (frozen := self._frozen) is None:
            return
        is_oldest = not self.runs.version.runs
        stream = merge_streams([sort_table(frozen.buffer.table())], keep_removals=not is_oldest)
        run = await self.runs.write(stream, frozen.buffer.entries, is_oldest, self._flush_threads)

        def append(current: Version) -> Version | None:
            if self._frozen is not frozen:  # The filter was cleared meanwhile.
                return None
            header = current.header._replace(keys=frozen.keys)
            return Version(frozen.number, header, (*current.runs, *filter(None, [run])))

        await self.runs.revise(append, run, self._drop_written)

    def _drop_written(self) -> None:
        """Let go of the buffers whose changes the runs now hold."""
        version = self.runs.version
        if self._frozen and self._frozen.number <= version.number:
            self._frozen.buffer.release()
            self._frozen = None
        if not self.needs_log:
            self._active.release()
            self._active, self.count = WriteBuffer(self._storage.budget), version.header.keys
