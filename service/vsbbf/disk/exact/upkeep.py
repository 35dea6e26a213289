"""Decides when an exact filter is flushed, merged and rebuilt, and does that in the background.

While keys are being written it does what keeps lookups short at the least cost in writing. Once
the writes pause it tidies up: the buffer is given back, small runs are merged into large ones, and
the bits are cut to size. A filter with nothing to do has no task and no timer.
"""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial

from vsbbf.disk.exact.bits import ExactBits
from vsbbf.disk.exact.digest_set import DigestSet
from vsbbf.disk.exact.runs import Run
from vsbbf.disk.exact.storage import ExactStorage
from vsbbf.errors import Error, FilterDamagedError, StorageError
from vsbbf.memory.machine import return_free_memory
from vsbbf.scheduling.waiting import poll

REST_SECONDS = 1.0
"""A filter is at rest after this long without a change."""
RETRY_SECONDS = 5.0
MAX_RUNS = 48
"""With this many runs, a change waits for merges."""
PUSH_BACK_SECONDS = 20.0

_MAX_MERGES = 3
_MERGE_RATIO_WHILE_BUSY = 2.9
_MERGE_RATIO_AT_REST = 1 / 16
"""A run is merged with all newer ones once those have this many times its entries."""
_SMALL_RUN_ENTRIES = 4096
_MAX_TOMBSTONE_SHARE_WHILE_BUSY = 1 / 4
_MAX_TOMBSTONE_SHARE_AT_REST = 1 / 32
_MANY_CHANGES = 1 << 16
"""After this many changed keys, a pause is used to shorten the log and return freed memory."""
_LONG_JOB_ENTRIES = 1 << 22
"""A merge or a rebuild of more entries than this waits for one of the slots for long jobs."""

_logger = logging.getLogger("vsbbf")


def choose_merge(runs: Sequence[Run], is_at_rest: bool, most_entries: float) -> Sequence[Run]:
    """Return the newest runs that are due to become one, if there are any."""
    ratio = _MERGE_RATIO_AT_REST if is_at_rest else _MERGE_RATIO_WHILE_BUSY
    entries = _count_entries(runs)
    for at, run in enumerate(runs[:-1]):
        newer = entries - run.info.entries
        is_due = newer >= ratio * run.info.entries or run.info.entries <= _SMALL_RUN_ENTRIES
        if is_due and entries < most_entries:
            return runs[at:]
        entries = newer
    return ()


def _count_entries(runs: Sequence[Run]) -> int:
    return sum(run.info.entries for run in runs)


class Upkeep:
    """Runs the background work of one filter."""

    def __init__(self, storage: ExactStorage, keys: DigestSet, bits: ExactBits) -> None:
        self.lacks_room = False
        """This is set while the bits are too small, and the budget has no room for larger."""
        self._storage, self._keys, self._bits = storage, keys, bits
        self._jobs: dict[object, asyncio.Task[None]] = {}
        """A job's key is "flush", "rebuild", or the runs that it merges."""
        self._timer: asyncio.TimerHandle | None = None
        self._last_change = -math.inf
        self._changes = 0
        self._retry_at = {"flush": 0.0, "rebuild": 0.0, "merge": 0.0}
        self._failures: dict[str, str] = {}
        self._most_merged_entries = math.inf
        """After a merge has failed, as for lack of space, smaller ones go on until its retry."""
        self._wants_rebuild = self._wants_one_run = False
        self._may_rebuild = self._is_running = True

    @property
    def is_rebuilding(self) -> bool:
        return self._wants_rebuild or self._wants_one_run or "rebuild" in self._jobs

    def note_change(self, keys: int) -> None:
        self._last_change, self._changes = time.monotonic(), self._changes + keys
        self.review()

    def request_rebuild(self) -> None:
        """Have the bits built anew, and then the runs merged into one."""
        self._wants_rebuild, self._retry_at = True, dict.fromkeys(self._retry_at, 0.0)
        self.review()

    async def wait_for_merges(self) -> None:
        """Push back on changes that outrun the merges."""

        def has_few_runs() -> bool:
            return len(self._keys.runs.version.runs) < MAX_RUNS

        if not has_few_runs():
            await poll(lambda: has_few_runs() or self._has_failed_to_merge, PUSH_BACK_SECONDS)
        if not has_few_runs():
            cause = self._failures.get("merge") or "keys come faster than the disk merges them"
            raise StorageError(f"the filter has {MAX_RUNS} runs and takes no changes: {cause}")

    @asynccontextmanager
    async def without_rebuilds(self) -> AsyncIterator[None]:
        """Stop any rebuild, and start none during the block."""
        self._may_rebuild = False
        try:
            if task := self._jobs.get("rebuild"):
                task.cancel()
                await asyncio.wait([task])
            yield
        finally:
            self._may_rebuild = True
            self.review()

    def stop(self) -> list[asyncio.Task[None]]:
        """Cancel the jobs for good, and return them."""
        self._is_running = self._wants_rebuild = self._wants_one_run = False
        if self._timer:
            self._timer.cancel()
        for task in self._jobs.values():
            task.cancel()
        return list(self._jobs.values())

    def review(self) -> None:
        """Start whatever is due, and see to it that this is called again when more may be."""
        if not (self._is_running and self._storage.is_open) or self._storage.wal.halted:
            return
        now, keys = time.monotonic(), self._keys
        is_at_rest = now >= self._last_change + REST_SECONDS
        wants_flush = keys.has_frozen_buffer or (is_at_rest and keys.buffer_charge)
        if wants_flush and self._may_start("flush", now):
            self._start("flush", "flush", partial(keys.flush, only_frozen=not is_at_rest))
        if self._may_rebuild and self._may_start("rebuild", now):
            self._review_bits(now, is_at_rest)
        if "flush" not in self._jobs or not is_at_rest:
            self._review_runs(now, is_at_rest)
        if is_at_rest and not self._jobs and self._changes >= _MANY_CHANGES:
            self._changes = 0
            self._storage.listener.log_written_to_runs()
            return_free_memory()
        times = [
            at for at in (self._last_change + REST_SECONDS, *self._retry_at.values()) if at > now
        ]
        if times and not self._timer:
            seconds = min(min(times) - now, REST_SECONDS)
            self._timer = asyncio.get_running_loop().call_later(seconds + 0.002, self._on_timer)

    @property
    def _has_failed_to_merge(self) -> bool:
        return self._most_merged_entries < math.inf

    def _on_timer(self) -> None:
        self._timer = None
        self.review()

    def _may_start(self, kind: str, now: float) -> bool:
        return kind not in self._jobs and now >= self._retry_at[kind]

    def _review_bits(self, now: float, is_at_rest: bool) -> None:
        bits, plan, count = self._bits, self._keys.runs.version.header.plan, self._keys.count
        is_due = self._wants_rebuild or bits.is_rebuild_due(plan, count, is_at_rest)
        self.lacks_room = not is_due and bits.is_too_small(plan, count)
        if is_due:
            self._start("rebuild", "rebuild", self._rebuild, max(count, plan.capacity))
        elif self.lacks_room:
            self._retry_at["rebuild"] = now + RETRY_SECONDS

    async def _rebuild(self) -> None:
        keys, was_requested = self._keys, self._wants_rebuild
        is_at_rest = was_requested or time.monotonic() >= self._last_change + REST_SECONDS
        plan = self._bits.best_plan(keys.runs.version.header.plan, keys.count, is_at_rest)
        await self._bits.rebuild(plan, keys.snapshot, keys.runs.threads)
        if was_requested:
            with suppress(StorageError):
                await keys.flush()
            self._wants_rebuild, self._wants_one_run = False, True

    def _review_runs(self, now: float, is_at_rest: bool) -> None:
        runs = self._keys.runs.version.runs
        merges = [each for each in self._jobs if isinstance(each, tuple)]
        if now >= self._retry_at["merge"]:
            self._most_merged_entries = math.inf
        if not merges and self._wants_all_merged(runs, is_at_rest):
            self._start_merge(runs)
        elif len(merges) < _MAX_MERGES:
            busy = [runs.index(each[-1]) + 1 for each in merges if each[-1] in runs]
            due = choose_merge(runs[max(busy, default=0) :], is_at_rest, self._most_merged_entries)
            if due:
                self._start_merge(due)

    def _wants_all_merged(self, runs: Sequence[Run], is_at_rest: bool) -> bool:
        is_tidy = len(runs) <= 1 and all(run.index.stride == 1 for run in runs)
        if is_tidy or self._has_failed_to_merge:
            self._wants_one_run = False
            return False
        share = _MAX_TOMBSTONE_SHARE_AT_REST if is_at_rest else _MAX_TOMBSTONE_SHARE_WHILE_BUSY
        removals = sum(run.info.removals for run in runs)
        return self._wants_one_run or removals > share * _count_entries(runs)

    def _start_merge(self, runs: Sequence[Run]) -> None:
        self._start("merge", runs, partial(self._merge, runs), _count_entries(runs))

    async def _merge(self, runs: Sequence[Run]) -> None:
        was_requested = self._wants_one_run and runs == self._keys.runs.version.runs
        try:
            await self._keys.runs.merge(runs)
        except Exception:
            self._most_merged_entries = _count_entries(runs)
            raise
        self._wants_one_run &= not was_requested

    def _start(
        self, kind: str, key: object, work: Callable[[], Awaitable[None]], entries: int = 0
    ) -> None:
        storage = self._storage
        slots = storage.long_jobs if entries > _LONG_JOB_ENTRIES else storage.short_jobs

        async def job() -> None:
            try:
                async with nullcontext() if kind == "flush" else slots:
                    await work()
            except FilterDamagedError:
                pass  # That has been logged. If the filter needs the run, its upkeep has stopped.
            except Exception as error:
                self._note_failure(kind, error)
            else:
                self._failures.pop(kind, None)

        def on_done(_: object) -> None:
            del self._jobs[key]
            self.review()

        self._jobs[key] = self._storage.start_job(job())
        self._jobs[key].add_done_callback(on_done)

    def _note_failure(self, kind: str, error: Exception) -> None:
        self._retry_at[kind] = time.monotonic() + RETRY_SECONDS
        is_new, self._failures[kind] = str(error) != self._failures.get(kind), str(error)
        if is_new and not self._storage.wal.halted:
            bug = None if isinstance(error, Error) else error
            _logger.error(
                "a %s of filter %r failed, and is tried again: %s",
                kind,
                self._keys.runs.name,
                str(error),
                exc_info=bug,
            )
