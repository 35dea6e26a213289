"""Group commit: the event loop queues records, and one thread writes whatever has gathered."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple

from vsbbf.errors import StorageError
from vsbbf.store.disk import blocking
from vsbbf.store.disk.appender import Appender
from vsbbf.store.disk.directory import CACHE_BYTES, SyncError
from vsbbf.store.disk.records import HEAD_BYTES, Kind, Record, Segment

SYNC_SECONDS = 0.9
RETRY_SECONDS = 1.0
MIN_RECORD_WEIGHT = 512
"""A small record takes as long to replay as this many bytes of a large one."""

_UNSYNCED_BYTES = 4 * CACHE_BYTES

_log = logging.getLogger("vsbbf")


class _Item(NamedTuple):
    record: Record
    proposed: bool = False
    """It has not happened yet. It is always synced, and withdrawn if the write fails."""


class _Waiter(NamedTuple):
    number: int
    done: asyncio.Future[None]
    then: Callable[[], None] | None


def weight(record: Record) -> int:
    return max(HEAD_BYTES + len(record.payload), MIN_RECORD_WEIGHT)


class Log:
    def __init__(self, appender: Appender, last_number: int, sync_always: bool) -> None:
        self.failure: str | None = None
        """Why writes are refused."""
        self.weight = 0
        """Of the records appended so far."""
        self.syncs = 0
        self._appender = appender
        self._sync_always = sync_always
        self._last_number = self._queued = self._written = last_number
        self._waiters: deque[_Waiter] = deque()
        self.halted = False
        self._loop = asyncio.get_running_loop()
        self._watch = self._loop.call_later(blocking.STALL_SECONDS, self._check_progress, 0)
        self._queue: SimpleQueue[_Item | None] = SimpleQueue()
        self._retries: SimpleQueue[list[_Item] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._write_forever, name="log", daemon=True)
        self._thread.start()

    @property
    def segment(self) -> Segment:
        return self._appender.segment

    def next_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def check(self) -> None:
        if self.failure:
            raise StorageError(self.failure)

    def append(self, kind: Kind, filter_id: int, payload: bytes, proposed: bool = False) -> Record:
        """Queue the record of something that has happened in memory. It is never withdrawn."""
        self._queued = self.next_number()
        record = Record(kind, self._queued, filter_id, payload)
        self.weight += weight(record)
        if not self.halted:
            self._queue.put(_Item(record, proposed))
        return record

    async def commit(self) -> None:
        """Wait until all that is queued is as safe as the fsync setting makes it."""
        if self._written < self._queued:
            self.check()
            await self._wait(None)

    async def propose(
        self,
        kind: Kind,
        filter_id: int = 0,
        payload: bytes = b"",
        then: Callable[[Record], None] = lambda _: None,
    ) -> None:
        """Put a record on disk before it happens. `then` is called in the order of the log."""
        self.check()
        record = self.append(kind, filter_id, payload, proposed=True)
        try:
            await self._wait(lambda: then(record))
        except asyncio.CancelledError:
            self.halt("a change was interrupted")
            raise

    def halt(self, cause: str) -> None:
        """Accept no more writes, because memory and disk may differ."""
        if not self.halted:
            self._fail(f"{cause}. Writes are refused until the server is restarted")
            self.halted = True

    async def close(self) -> None:
        self._watch.cancel()
        self.halted, self.failure = True, "the server is stopping"
        self._queue.put(None)
        self._retries.put(None)
        await asyncio.to_thread(self._thread.join, 5)

    def _wait(self, then: Callable[[], None] | None) -> asyncio.Future[None]:
        self._waiters.append(_Waiter(self._queued, self._loop.create_future(), then))
        return self._waiters[-1].done

    def _fail(self, failure: str) -> None:
        if failure != self.failure:
            _log.error("%s", failure)
        self.failure = failure
        while self._waiters:
            if not (done := self._waiters.popleft().done).done():
                done.set_exception(StorageError(failure))

    def _on_written(self, number: int) -> None:
        if self.halted:
            return
        if self.failure:
            _log.warning("the log can be written again")
        self.failure, self._written = None, number
        while self._waiters and self._waiters[0].number <= number:
            _, done, then = self._waiters[0]
            try:
                if then:
                    then()
            except Exception:
                self.halt("a change was interrupted")
                raise
            self._waiters.popleft()
            if not done.done():
                done.set_result(None)

    def _on_error(self, error: OSError, batch: list[_Item]) -> None:
        """The thread waits for what to try next."""
        path = self._appender.path
        if isinstance(error, SyncError):
            self.halt(f"fsync of {path} failed ({error.strerror})")
        if self.halted:
            return
        self._fail(f"{path} cannot be written ({error.strerror}). Writes are refused until it can")
        batch = [item for item in batch if item.record.kind != Kind.NOTHING]
        self.append(Kind.NOTHING, 0, b"")  # so that there is something to try
        while not self._queue.empty():
            batch += filter(None, [self._queue.get()])
        # Bits that are set in memory must reach the disk: later inserts may rest on them.
        kept = [item for item in batch if not item.proposed]
        self._loop.call_later(RETRY_SECONDS, self._retries.put, kept)

    def _check_progress(self, awaited: int) -> None:
        if self._waiters and self._waiters[0].number == awaited:
            cause = f"{self._appender.path} has hung for over {blocking.STALL_SECONDS:g} seconds"
            if any(waiter.then for waiter in self._waiters):
                self.halt(cause)  # its change may yet reach the disk, and will not be made here
            else:
                self._fail(f"{cause}. Writes are refused until it goes on")
        awaited = self._waiters[0].number if self._waiters else 0
        self._watch = self._loop.call_later(blocking.STALL_SECONDS, self._check_progress, awaited)

    # The rest runs in the thread.

    def _write_forever(self) -> None:
        sync_due, unsynced_bytes, retry = None, 0, None
        # The loop may be gone if the disk hung while the server stopped.
        with suppress(RuntimeError):
            while (batch := retry or self._gather(sync_due)) is not None:
                now = time.monotonic()
                sync_due = sync_due or now + SYNC_SECONDS
                unsynced_bytes += sum(len(item.record.payload) for item in batch)
                sync = (
                    self._sync_always
                    or bool(retry)
                    or now >= sync_due
                    or unsynced_bytes >= _UNSYNCED_BYTES
                    or any(item.proposed for item in batch)
                )
                try:
                    self._appender.append([item.record for item in batch], sync)
                except OSError as error:
                    self._loop.call_soon_threadsafe(self._on_error, error, batch)
                    if (retry := self._retries.get()) is None:
                        break
                    continue
                retry = None
                if sync:
                    sync_due, unsynced_bytes, self.syncs = None, 0, self.syncs + 1
                if batch:
                    self._loop.call_soon_threadsafe(self._on_written, batch[-1].record.number)
        self._appender.close()

    def _gather(self, deadline: float | None) -> list[_Item] | None:
        """What is queued, waiting until the deadline for the first. None once the log is closed."""
        batch: list[_Item] = []
        size = 0
        timeout = deadline and max(deadline - time.monotonic(), 0)
        with suppress(Empty):
            while size < CACHE_BYTES and not (batch and batch[-1].record.kind == Kind.NEXT_SEGMENT):
                if (item := self._queue.get(not batch, timeout)) is None:
                    return None
                batch.append(item)
                size += weight(item.record)
        return batch
