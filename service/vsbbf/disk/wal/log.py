"""Implements the write-ahead log as the event loop sees it.

The log promises that when `commit` returns, every record appended before the call is as safe as
--fsync makes it, and that when `propose` returns, its record is on disk. Records go into a queue.
One thread (group_commit.py) writes them in that order (writer.py), and reports back after each
group. A wait succeeds only on such a report, and the event loop never blocks on the disk.

A record is either *appended*, as an insert makes its change in memory, or *proposed*, before any
change. When a write fails, proposals are withdrawn, and their changes never happen. Appended
records cannot be withdrawn, since a later insert would find their bits set and log nothing. They
wait in a backlog, and no commit succeeds until all of it has been written.

If the cause is a full disk, the proposals that `may_use_reserve` pass the backlog. Each kind is
safe for its own reason. After a drop, a clear, a snapshot or a new run, the records that it covers
are not needed. After a shrink its inserts set the same bits as before, unless the backlog changes
its layers, and then the shrink does not pass. Metadata, syncs and new segments touch no bits.

Wherever it is unknown what the disk holds, as after a failed sync, the log halts. It takes nothing
more until a restart, which reads what is really there.
"""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from vsbbf.disk import threads
from vsbbf.disk.directory import SyncError
from vsbbf.disk.format.records import RecordKind, Segment, WalRecord
from vsbbf.disk.space_reserve import SpaceReserve, is_out_of_space
from vsbbf.disk.wal.group_commit import GroupCommitThread, Proposal, QueuedRecord
from vsbbf.disk.wal.writer import WalWriter
from vsbbf.errors import StorageError
from vsbbf.scheduling.waiting import poll

RETRY_SECONDS = 1.0

_logger = logging.getLogger("vsbbf")


class _Commit(NamedTuple):
    """A caller waits on `done` until the queue is settled up to `position`."""

    position: int
    done: asyncio.Future[None]


class Wal:
    """This is the write-ahead log. Call it on the event loop, unless a method says otherwise."""

    def __init__(
        self,
        writer: WalWriter,
        reserve: SpaceReserve,
        last_number: int,
        sync_always: bool,
        is_needed: Callable[[WalRecord], bool],
    ) -> None:
        """Start the log's thread. `is_needed` tells whether a recovery would still use a record."""
        self.failure: str | None = None
        """This says why writes are refused, if they are."""
        self.is_full = False
        """This is set if the failure is for lack of space."""
        self.on_full: Callable[[], None] = lambda: None
        self.halted = False
        self.replay_cost = 0
        """This adds up the replay cost of the records so far."""
        self.segment = writer.segment
        """The record after the last that is known to be written goes into this segment."""
        self._writer, self._is_needed = writer, is_needed
        self._last_number = last_number
        self._positions = itertools.count(1)
        self._queued = self._settled = 0
        """These are the last position queued, and the last that was written or taken back."""
        self._commits: deque[_Commit] = deque()
        self._proposals: set[asyncio.Future[None]] = set()
        self._backlog: list[WalRecord] | None = None
        """The backlog is a list from a failed write until a retry has succeeded."""
        self._retry: asyncio.TimerHandle | None = None
        self._reports_sent = self._reports_handled = 0
        self._loop = asyncio.get_running_loop()
        self._stall_timer = self._loop.call_later(threads.STALL_SECONDS, self._check_progress, None)
        self._group_commit = GroupCommitThread(writer, reserve, sync_always, self)

    @property
    def syncs(self) -> int:
        return self._group_commit.syncs

    @property
    def is_committed(self) -> bool:
        """Return whether `commit` would return at once, and without an error."""
        return self._settled >= self._queued and not (self.halted or self.failure)

    def next_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def require_writable(self, may_use_reserve: bool = False) -> None:
        if self.halted or (self.failure and not (may_use_reserve and self.is_full)):
            raise StorageError(self.failure or "writes are refused until the server is restarted")

    def backlog_changes_layers(self, filter_id: int) -> bool:
        """Return whether the backlog changes this filter's layers. A shrink cannot pass that."""
        return any(
            record.filter_id == filter_id and record.kind in (RecordKind.GREW, RecordKind.RENEWED)
            for record in self._backlog or []
        )

    def append(self, kind: RecordKind, filter_id: int, payload: bytes) -> WalRecord:
        """Queue the record of something that has happened in memory. It is never withdrawn."""
        record = self._new_record(kind, filter_id, payload)
        if self._backlog is not None:
            self._backlog.append(record)
        elif not self.halted:
            self._enqueue(record)
        return record

    async def commit(self) -> None:
        """Wait until all that was appended is as safe as the fsync setting makes it."""
        self.require_writable()
        if self._settled < self._queued:
            self._commits.append(_Commit(self._queued, done := self._loop.create_future()))
            await done

    async def propose(
        self,
        kind: RecordKind,
        filter_id: int = 0,
        payload: bytes = b"",
        on_durable: Callable[[WalRecord], None] = lambda _: None,
        may_use_reserve: bool = False,
        must_sync: bool = True,
    ) -> None:
        """Put a record on disk before it happens. `on_durable` is called in log order."""
        self.require_writable(may_use_reserve)
        record, done = self._new_record(kind, filter_id, payload), self._loop.create_future()
        self._proposals.add(done)
        try:
            self._enqueue(record, Proposal(on_durable, done, must_sync), may_use_reserve)
            await done
        finally:
            self._proposals.discard(done)

    async def sync(self) -> None:
        """Wait until all that has been written so far is on disk, whatever the fsync setting."""
        await self.propose(RecordKind.NOOP, may_use_reserve=True)

    def halt(self, cause: str, error: Exception | None = None) -> None:
        """Accept no more writes, because memory and disk may differ."""
        if not self.halted:
            self.halted = True
            self._fail(f"{cause}. Writes are refused until the server is restarted", error)
            _reject(self._proposals, self.failure or cause)

    async def close(self, seconds: float) -> bool:
        """Have the thread sync and end, and return whether it has done so within this time."""
        self._stall_timer.cancel()
        self.halted, self.failure = True, "the server is stopping"
        self._group_commit.stop()
        return await poll(lambda: not self._group_commit.is_running, seconds)

    # The thread reports through these three.

    def written(self, group: list[QueuedRecord], segment: Segment) -> None:
        self._call_on_loop(lambda: self._on_written(group, segment))

    def failed(self, group: list[QueuedRecord], error: OSError) -> None:
        self._call_on_loop(lambda: self._on_failed(group, error))

    def crashed(self, error: Exception) -> None:
        self._call_on_loop(lambda: self.halt("the log's thread failed"))
        _logger.error("the log's thread failed", exc_info=error)

    def _call_on_loop(self, callback: Callable[[], None]) -> None:
        self._reports_sent += 1
        with suppress(RuntimeError):  # the loop is gone if the disk hung while the server stopped
            self._loop.call_soon_threadsafe(self._handle_report, self._reports_sent, callback)

    def _handle_report(self, number: int, callback: Callable[[], None]) -> None:
        """Go on only if every earlier report was handled to its end, or records may be lost."""
        if number != self._reports_handled + 1:
            self.halt("a report of the log's thread was lost")
        self._run_or_halt(callback)
        self._reports_handled = number

    def _run_or_halt(self, callback: Callable[[], None]) -> None:
        try:
            if not self.halted:
                callback()
        except Exception as error:
            self.halt("keeping track of the log failed", error)

    def _new_record(self, kind: RecordKind, filter_id: int, payload: bytes) -> WalRecord:
        record = WalRecord(kind, self.next_number(), filter_id, payload)
        self.replay_cost += record.replay_cost
        return record

    def _enqueue(
        self, record: WalRecord, proposal: Proposal | None = None, may_use_reserve: bool = False
    ) -> None:
        position = next(self._positions)
        self._group_commit.put(QueuedRecord(record, position, proposal, may_use_reserve))
        self._queued = position

    def _on_written(self, group: list[QueuedRecord], segment: Segment) -> None:
        self.segment, self._settled = segment, group[-1].position
        for record, _, proposal, _ in group:
            if proposal:
                proposal.on_durable(record)
                if proposal.done and not proposal.done.done():
                    proposal.done.set_result(None)
        while self._commits and self._commits[0].position <= self._settled:
            if not (done := self._commits.popleft().done).done():
                done.set_result(None)
        if self.failure and self._backlog is None and not self.halted:
            self.failure, self.is_full = None, False
            _logger.warning("the log can be written again")

    def _on_failed(self, group: list[QueuedRecord], error: OSError) -> None:
        path = self._writer.path
        if isinstance(error, SyncError):
            self.halt(f"fsync of {path} failed ({error.strerror})")
            return
        was_full, self.is_full = self.is_full, is_out_of_space(error)
        remedy = ": free some space, or drop, clear or shrink a filter" if self.is_full else ""
        failure = f"{path} cannot be written ({error.strerror}). Writes are refused until it can"
        self._fail(failure + remedy)

        unwritten, self._settled = group + self._group_commit.take_queued(), self._queued
        appended = [item.record for item in unwritten if not item.proposal]
        self._backlog = appended + (self._backlog or [])
        # A group gets the reserve only if each of its records may use it.
        try_reserve = self.is_full and not all(item.may_use_reserve for item in group)
        for record, _, proposal, may_use_reserve in unwritten:
            may_pass = record.kind != RecordKind.SHRUNK or not self.backlog_changes_layers(
                record.filter_id
            )
            if proposal and may_use_reserve and try_reserve and may_pass:
                self._enqueue(record, proposal, may_use_reserve)
            elif proposal and proposal.done:
                _reject([proposal.done], failure + remedy)
        if not self._retry:
            self._retry = self._loop.call_later(RETRY_SECONDS, self._run_or_halt, self._try_backlog)
        self._group_commit.resume()
        if self.is_full and not was_full:
            self.on_full()

    def _try_backlog(self) -> None:
        self._retry = None
        self._enqueue_backlog()
        self._enqueue(self._new_record(RecordKind.NOOP, 0, b""), Proposal(self._end_backlog))

    def _end_backlog(self, _: WalRecord) -> None:
        self._enqueue_backlog()  # from inserts that were still under way
        self._backlog = None

    def _enqueue_backlog(self) -> None:
        records, self._backlog = self._backlog or [], []
        for record in filter(self._is_needed, records):
            self._enqueue(record)

    def _fail(self, failure: str, error: Exception | None = None) -> None:
        is_news, self.failure = failure != self.failure, failure
        _reject((done for _, done in self._commits), failure)
        self._commits.clear()
        if is_news:
            _logger.error("%s", failure, exc_info=error)

    def _check_progress(self, waiting_after: int | None) -> None:
        """Refuse writes if the disk hangs.

        `waiting_after` is `_settled` at the previous check, or None if nothing was pending then.
        """
        if waiting_after == self._settled and not self.halted:
            cause = f"{self._writer.path} has hung for over {threads.STALL_SECONDS:g} seconds"
            if self._proposals:
                self.halt(cause)  # a change may yet reach the disk, and will not be made here
            else:
                self._fail(f"{cause}. Writes are refused until it goes on")
        waiting = self._settled if self._settled < self._queued else None
        self._stall_timer = self._loop.call_later(
            threads.STALL_SECONDS, self._check_progress, waiting
        )


def _reject(waiters: Iterable[asyncio.Future[None]], failure: str) -> None:
    for done in waiters:
        if not done.done():
            done.set_exception(StorageError(failure))
