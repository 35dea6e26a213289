"""Runs the log's thread, which writes all that has been queued as one group, with one sync.

It reports each group to the event loop, in order. After a failed write it does nothing until the
loop has decided what to queue instead, so no record passes a failed one by accident.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple, Protocol

from vsbbf.disk.directory import CACHE_BYTES, SyncError
from vsbbf.disk.format.records import RecordKind, Segment, WalRecord
from vsbbf.disk.space_reserve import MARGIN_BYTES, SpaceReserve, is_out_of_space
from vsbbf.disk.wal.writer import WalWriter

SYNC_SECONDS = 0.9

_UNSYNCED_BYTES = 4 * CACHE_BYTES


class Proposal(NamedTuple):
    """Goes with a record whose change is not made yet. It is withdrawn if the write fails."""

    on_durable: Callable[[WalRecord], None]
    done: asyncio.Future[None] | None = None
    must_sync: bool = True
    """Without this, it is only as safe as --fsync makes an insert."""


class QueuedRecord(NamedTuple):
    """This is a record on its way to the log's thread."""

    record: WalRecord
    position: int
    """Positions rise in the order of the queue. After a full disk, record numbers may not."""
    proposal: Proposal | None = None
    may_use_reserve: bool = False
    """This is set for the records that it takes to free space on a full disk."""


class WriteListener(Protocol):
    """The thread reports through these methods, which must hand over to the event loop."""

    def written(self, group: list[QueuedRecord], segment: Segment) -> None: ...
    def failed(self, group: list[QueuedRecord], error: OSError) -> None: ...
    def crashed(self, error: Exception) -> None: ...


class GroupCommitThread:
    """Takes records from a queue and writes them in groups, so that they share a sync."""

    def __init__(
        self, writer: WalWriter, reserve: SpaceReserve, sync_always: bool, listener: WriteListener
    ) -> None:
        self.syncs = 0
        self._writer, self._reserve, self._listener = writer, reserve, listener
        self._sync_always = sync_always
        self._queue: SimpleQueue[QueuedRecord | None] = SimpleQueue()
        self._resume: SimpleQueue[bool] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def put(self, item: QueuedRecord) -> None:
        self._queue.put(item)

    def take_queued(self) -> list[QueuedRecord]:
        """Empty the queue, while the thread waits after a failure."""
        return [item for _ in range(self._queue.qsize()) if (item := self._queue.get())]

    def resume(self) -> None:
        """End the thread's wait after a failure."""
        self._resume.put(True)

    def stop(self) -> None:
        self._queue.put(None)
        self._resume.put(False)

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def _run(self) -> None:
        try:
            self._write_until_stopped()
        except Exception as error:
            self._listener.crashed(error)
        finally:
            self._writer.close()

    def _write_until_stopped(self) -> None:
        sync_due, unsynced_bytes = None, 0
        while (group := self._take_group(sync_due)) is not None:
            now = time.monotonic()
            sync_due = sync_due or now + SYNC_SECONDS
            unsynced_bytes += sum(len(item.record.payload) for item in group)
            sync = (
                self._sync_always
                or now >= sync_due
                or unsynced_bytes >= _UNSYNCED_BYTES
                or any(item.proposal and item.proposal.must_sync for item in group)
            )
            try:
                self._write(group, sync)
            except OSError as error:
                self._listener.failed(group, error)
                if not self._resume.get():
                    return
                continue
            if sync:
                sync_due, unsynced_bytes, self.syncs = None, 0, self.syncs + 1
            if group:
                self._listener.written(group, self._writer.segment)
        if sync_due:
            self._writer.append([], sync=True)

    def _write(self, group: list[QueuedRecord], sync: bool) -> None:
        records = [item.record for item in group]
        if not all(item.may_use_reserve for item in group):
            self._reserve.refill()
            self._writer.append(records, sync)
            return
        while True:
            try:
                self._writer.append(records, sync)
                return
            except OSError as error:
                needed_bytes = sum(record.size_bytes for record in records) + MARGIN_BYTES
                can_retry = is_out_of_space(error) and not isinstance(error, SyncError)
                if not (can_retry and self._reserve.release(needed_bytes)):
                    raise

    def _take_group(self, deadline: float | None) -> list[QueuedRecord] | None:
        """Take what is queued, waiting until the deadline for any. Return None after a stop."""
        group: list[QueuedRecord] = []
        size, most = 0, min(CACHE_BYTES, self._writer.max_segment_bytes)
        timeout = deadline and max(deadline - time.monotonic(), 0)
        with suppress(Empty):
            while size < most and not (group and group[-1].record.kind == RecordKind.NEXT_SEGMENT):
                if (item := self._queue.get(not group, timeout)) is None:
                    return None
                group.append(item)
                size += item.record.replay_cost
        return group
