"""Keeps an exact filter's list of runs, and changes that only in step with the log.

A run is written and synced before a record lists it. The list in memory changes when that record
is on disk, and only then are the runs that it no longer lists deleted. So a crash at any moment
leaves one whole list, and at worst files that the next start deletes.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vsbbf.disk.exact.journal import ExactJournal
from vsbbf.disk.exact.merging import Stream, merge_streams
from vsbbf.disk.exact.run_index import RunIndex
from vsbbf.disk.exact.runs import Run, RunDamagedError, RunWriter
from vsbbf.disk.exact.storage import ExactStorage, FilterThreads
from vsbbf.disk.format.catalogue import FilterBase
from vsbbf.disk.format.exact_state import ExactState
from vsbbf.errors import StorageError
from vsbbf.filter.format.exact_file import ExactHeader
from vsbbf.kernel.buffers import Bytes
from vsbbf.kernel.exact_layout import UNKNOWN
from vsbbf.scheduling.waiting import run_to_its_end

_MAX_KEYS_ON_THE_LOOP = 256
"""A search for this few keys in cached blocks costs less than a thread."""


class Version(NamedTuple):
    """A version is a filter's base as it is held in memory."""

    number: int
    """The runs hold the changes of the filter's records up to this one, and of no later one."""
    header: ExactHeader
    runs: tuple[Run, ...]


class RunList:
    """Searches, writes and merges the runs of one filter."""

    def __init__(
        self, storage: ExactStorage, filter_id: int, version: Version, is_implicit: bool
    ) -> None:
        self.version, self.is_implicit = version._replace(runs=()), is_implicit
        self.disk_reads = self._index_bytes = self._unlisted_bytes = 0
        """The budget is charged for the indexes of the runs, and of those being written."""
        self.journal, self.threads = ExactJournal(storage, filter_id), FilterThreads(storage)
        self._storage, self._id = storage, filter_id
        self._revising = asyncio.Lock()
        self._is_released = False
        self.install(version)

    @property
    def name(self) -> str | None:
        """Return the filter's name, for the server's log."""
        return self._storage.listener.name_of(self._id)

    @property
    def charged_bytes(self) -> int:
        return self._index_bytes + self._unlisted_bytes

    def base_of(self, version: Version) -> FilterBase:
        state = ExactState(version.header, self.is_implicit, tuple(r.info for r in version.runs))
        return FilterBase(version.number, exact=state)

    def install(self, version: Version) -> None:
        """Go over to a version, with indexes that are as fine as the budget allows."""
        if self._is_released:
            return
        budget, new = self._storage.budget, set(version.runs) - set(self.version.runs)
        budget.give(self._index_bytes)
        with budget.overdrawn():
            budget.take(sum(run.index.charged_bytes for run in version.runs if run not in new))
        for run in new:
            run.index.finish(budget.free_bytes)
            budget.take(run.index.charged_bytes)
        self._index_bytes = sum(run.index.charged_bytes for run in version.runs)
        self.version = version

    def release(self) -> None:
        self.install(self.version._replace(runs=()))
        self._charge_unlisted(-self._unlisted_bytes)  # A checkpoint's flush may still be writing.
        self._is_released = True

    def search_now(self, digests: Bytes, states: bytearray) -> bool:
        """Settle the states that are `UNKNOWN`, or return False if that would take a wait."""
        if not (self.version.runs and UNKNOWN in states):
            return True
        is_unknown = np.frombuffer(states, np.uint8) == UNKNOWN
        if np.count_nonzero(is_unknown) > _MAX_KEYS_ON_THE_LOOP:
            return False
        try:
            reads = _search(self.version.runs, digests, states, may_wait=False)
        except RunDamagedError as error:
            raise self.threads.damaged(error) from None
        self.disk_reads += reads or 0
        return reads is not None

    async def search(self, digests: Bytes, states: bytearray) -> None:
        """Settle the states that are `UNKNOWN`, by the runs as they are when this is called."""
        if not self.search_now(digests, states):
            reads = await self.threads.look_up(_search, self.version.runs, digests, states, True)
            self.disk_reads += reads or 0

    async def write(
        self,
        streams: AsyncIterator[Stream] | Stream,
        most_entries: int,
        is_oldest: bool = True,
        threads: FilterThreads | None = None,
    ) -> Run | None:
        """Write a run that is not listed yet, from one stream or from several that follow."""
        storage, threads = self._storage, threads or self.threads
        storage.wal.require_writable(may_use_reserve=True)
        path = storage.directory.run_path(self._id, number := storage.wal.next_number())
        free_bytes = storage.budget.free_bytes
        index = RunIndex.within(
            most_entries, is_oldest, free_bytes, self._index_bytes if is_oldest else 0
        )
        writer = RunWriter(path, number, most_entries, index)

        async def write_all(stream: Stream, is_last: bool) -> None:
            while not await threads.run(writer.write, stream, is_last):
                pass

        self._charge_unlisted(unlisted_bytes := min(index.charged_bytes, free_bytes))
        try:
            if isinstance(streams, AsyncIterator):
                async for stream in streams:
                    await write_all(stream, is_last=False)
                streams = iter(())
            await write_all(streams, is_last=True)
        except BaseException:
            # Delete the file now, and again once the writer is gone, since a thread that was left
            # behind may still create it.
            storage.files.discard([path])
            storage.files.keep_for(path, writer)
            storage.files.discard([path])
            raise
        finally:
            self._charge_unlisted(-unlisted_bytes)
        return writer.finish(storage.files)

    async def merge(self, runs: Sequence[Run]) -> None:
        """Replace runs that follow each other by one."""
        if runs[0] not in (version := self.version).runs:  # The filter has been cleared.
            return
        is_oldest = runs[0] is version.runs[0]  # Then no tombstone has anything left to hide.
        stream = merge_streams([run.scan() for run in runs], keep_removals=not is_oldest)
        is_all = len(runs) == len(version.runs)
        most_entries = version.header.keys if is_all else sum(run.info.entries for run in runs)
        merged = await self.write(stream, most_entries, is_oldest)

        def replace(current: Version) -> Version | None:
            if runs[0] not in current.runs:  # The filter was cleared meanwhile.
                return None
            at, kept = current.runs.index(runs[0]), filter(None, [merged])
            return current._replace(
                runs=(*current.runs[:at], *kept, *current.runs[at + len(runs) :])
            )

        await self.revise(replace, merged)

    async def revise(
        self,
        change: Callable[[Version], Version | None],
        new_run: Run | None = None,
        on_installed: Callable[[], None] = lambda: None,
        may_use_reserve: bool = True,
    ) -> None:
        """Record and install what `change` makes of the latest version, unless that is None.

        `new_run` is deleted if it is not listed. A caller that is cancelled does not stop this,
        since the next revision must start from its outcome.
        """
        try:
            await run_to_its_end(self._revise(change, new_run, on_installed, may_use_reserve))
        except StorageError as error:  # A new one, as its traceback would keep runs on disk.
            raise StorageError(str(error.with_traceback(None))) from None

    def _charge_unlisted(self, size_bytes: int) -> None:
        if not self._is_released:
            self._storage.budget.take(size_bytes)
            self._unlisted_bytes += size_bytes

    async def _revise(
        self,
        change: Callable[[Version], Version | None],
        new_run: Run | None,
        on_installed: Callable[[], None],
        may_use_reserve: bool,
    ) -> None:
        def apply(version: Version) -> None:
            self.install(version)
            on_installed()

        unlisted = [new_run.path] if new_run else []
        async with self._revising:
            if self._is_released or (version := change(self.version)) is None:
                self._storage.files.discard(unlisted)
                return
            try:
                base = self.base_of(version)
                await self.journal.record_base(base, partial(apply, version), may_use_reserve)
            except StorageError:
                if not self._storage.wal.halted:  # the record was withdrawn
                    self._storage.files.discard(unlisted)
                raise


def _search(runs: Sequence[Run], digests: Bytes, states: bytearray, may_wait: bool) -> int | None:
    """Return the number of blocks read, or None if the search would have to wait and may not."""
    total = 0
    for run in reversed(runs):
        if UNKNOWN not in states:
            break
        if (reads := run.search(digests, states, may_wait)) is None:
            return None
        total += reads
    return total
