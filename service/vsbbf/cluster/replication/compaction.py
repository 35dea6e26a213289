"""Keeps a log in proportion to its state, by taking snapshots and purging what they replace.

Every replica of a log runs a compactor, and the one whose turn it is does the work. Whose turn it
is follows from the nodes' announcements, so for a moment two may think it theirs. That only wastes
work: the pointer's compare-and-swap lets one of them commit.

A snapshot is due once the log after the last one is half as large as what a snapshot would write.
To spare bulk loads, one that would come within seconds of the last waits for a longer log. The
snapshot before it and the log since are kept while another node may be reading them.

The compactor also checks now and then that JetStream still has all that a new node would need, and
otherwise writes it again from memory.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from vsbbf.cluster.jetstream.setup import JetStream
from vsbbf.cluster.replication.position import DataMissingError
from vsbbf.cluster.replication.replica import MAX_STALE_SECONDS, Replica
from vsbbf.cluster.replication.snapshots import ChunkCounts, Pointer
from vsbbf.errors import ClusterUnavailableError
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import wait_at_most

_CHECK_SECONDS = 0.5
_SMALL_LOG_BYTES = 64 << 10
_BULK_SECONDS = 5.0
"""This soon after a snapshot, the next one waits for a log of twice its size.

It also waits for the size that the operator has set.
"""
_TIDY_SECONDS = 30.0
_RETRY_SECONDS = 5.0
_HOLD_BACK_SECONDS = 0.5
"""An insert waits this long at most for a log that is twice its due size to be cut."""

_logger = logging.getLogger("vsbbf")


class Duty(NamedTuple):
    """Says what the other nodes mean for one log's compaction."""

    is_our_turn: bool
    is_being_loaded: bool


class Compactor:
    """Takes one log's snapshots when it is this node's turn."""

    def __init__(
        self, replica: Replica, jetstream: JetStream, least_bytes: int, duty: Callable[[], Duty]
    ) -> None:
        self.snapshot_bytes = 0
        """This is about what the next snapshot will write."""
        self._replica, self._snapshots, self._backlog = replica, replica.snapshots, replica.backlog
        self._space, self._least_bytes, self._duty = jetstream.space, least_bytes, duty
        self._writing = jetstream.turns_to_write(replica.log)
        self._due_bytes = self._backlog.alarm_bytes = least_bytes
        self._covered = 0
        """This is the sequence of the latest snapshot that is known here."""
        self._covered_at = steady_time()
        self._advanced = asyncio.Event()
        self._is_holding_back = True
        self._previous: tuple[Pointer, ChunkCounts] | None = None
        """This is the snapshot before the one that this node took, with its blobs."""
        self._tidy_at = self._retry_at = self._tidied_at = self._sized_at = -math.inf
        self._sized_for = replica.position
        self._needs_repair = self._has_warned = False

    def tidy_soon(self) -> None:
        """Compare what is stored with what is needed, after a drop or a loss."""
        self._tidy_at = self._retry_at = self._sized_at = -math.inf

    async def hold_back(self) -> None:
        """Give a snapshot a moment to catch up with inserts that have far outrun it."""
        if self._is_holding_back and self._is_far_behind:
            self._sized_at = -math.inf
            self._backlog.alarm.set()
            await wait_at_most(_HOLD_BACK_SECONDS, self._advanced)
            self._is_holding_back = not self._is_far_behind or self._was_just_covered

    async def claim(self) -> None:
        """Store the pointer in the present format, which no node of the first one can replace."""
        if not (pointer := await self._snapshots.latest()).has_present_format:
            await self._snapshots.commit(pointer, pointer)

    async def step(self) -> None:
        """Do what is due, after a pause. Call this repeatedly."""
        await asyncio.sleep(_CHECK_SECONDS / 25)
        await wait_at_most(_CHECK_SECONDS, self._backlog.alarm)
        self._backlog.alarm.clear()
        if not self._replica.is_ready or steady_time() < self._retry_at:
            return
        try:
            await self._look_after_log(self._duty())
            self._has_warned = False
        except ClusterUnavailableError as error:
            self._retry_at, self._tidy_at = steady_time() + _RETRY_SECONDS, -math.inf
            # A full store and a lost connection have been reported.
            if self._replica.is_ready and not (self._has_warned or self._space.is_short):
                self._has_warned = True
                _logger.warning("compacting %s was put off: %s", self._replica.log.name, error)

    @property
    def _is_far_behind(self) -> bool:
        return self._backlog.size_bytes > 2 * self._due_bytes

    @property
    def _was_just_covered(self) -> bool:
        return steady_time() - self._covered_at < _HOLD_BACK_SECONDS

    async def _look_after_log(self, duty: Duty) -> None:
        is_long = self._backlog.size_bytes >= min(self._least_bytes, _SMALL_LOG_BYTES)
        # Sizing a snapshot takes a look at every filter, which an idle log is spared.
        is_stale = steady_time() > self._sized_at + _TIDY_SECONDS
        if is_long and (is_stale or self._sized_for != self._replica.position):
            self._sized_at, self._sized_for = steady_time(), self._replica.position
            self._note_covered(await self._snapshots.latest())
            self.snapshot_bytes = self._replica.snapshot_bytes(self._covered)
            self._due_bytes = max(self._least_bytes, 2 * self.snapshot_bytes)
            self._backlog.alarm_bytes = self._due_bytes
        if not duty.is_our_turn:
            self._tidy_at, self._previous = -math.inf, None
            return
        # A node that is loading may be waiting for a repair.
        is_awaited = duty.is_being_loaded and steady_time() > self._tidied_at + MAX_STALE_SECONDS
        if is_awaited or steady_time() > self._tidy_at:
            await self._tidy(await self._snapshots.latest(), duty)
        if self._needs_repair or (is_long and self._is_due(duty)):
            async with self._writing:
                await self._take_snapshot(duty)

    def _is_due(self, duty: Duty) -> bool:
        size_bytes = self._backlog.size_bytes
        if self._space.is_short:
            return size_bytes >= max(self.snapshot_bytes // 8, _SMALL_LOG_BYTES)
        # A node that is loading needs the time to read this snapshot before that is purged.
        if steady_time() > self._covered_at + _BULK_SECONDS and not duty.is_being_loaded:
            return size_bytes >= max(
                self.snapshot_bytes // 2, min(self._least_bytes, _SMALL_LOG_BYTES)
            )
        return size_bytes >= self._due_bytes

    def _note_covered(self, pointer: Pointer) -> None:
        if pointer.epoch == self._replica.epoch and pointer.sequence != self._covered:
            self._covered, self._covered_at = pointer.sequence, steady_time()
            self._backlog.forget(pointer.sequence)
            self.snapshot_bytes = self._replica.snapshot_bytes(pointer.sequence)
            self._is_holding_back = True
            advanced, self._advanced = self._advanced, asyncio.Event()
            advanced.set()

    async def _take_snapshot(self, duty: Duty) -> None:
        replica, base = self._replica, await self._snapshots.latest()
        if (base.epoch, base.sequence) > (replica.epoch, replica.position.sequence):
            return
        stored, blob_id = await self._snapshots.stored_blobs(), self._snapshots.new_id(base)
        previous = await self._used_blobs(base) or {}
        try:
            pointer = await replica.save(base, stored, blob_id)
        except Exception:
            # No pointer will lead to these, and in a full store they may be all that can go.
            with suppress(ClusterUnavailableError):
                await self._snapshots.purge_blobs(blob_id)
            raise
        pointer = await self._snapshots.commit(pointer, base)
        self._note_covered(pointer)
        self._previous = base, previous
        self._needs_repair = False
        await self._purge(pointer, stored, await self._used_blobs(pointer), duty)

    async def _tidy(self, pointer: Pointer, duty: Duty) -> None:
        """Purge all that is of no more use, and find out whether anything of use is missing."""
        self._tidied_at, self._tidy_at = steady_time(), steady_time() + _TIDY_SECONDS
        self._note_covered(pointer)
        used, stored = await self._used_blobs(pointer), await self._snapshots.stored_blobs()
        info = await self._replica.log.info()
        self._needs_repair = (
            used is None
            or any(stored.get(key, 0) < chunks for key, chunks in used.items())
            or pointer.epoch < self._replica.epoch
            or bool(info and info.first_sequence > pointer.sequence + 1)
        )
        if await self._purge(pointer, stored, used, duty):
            # Setting the pointer anew makes sure that whoever wrote those chunks cannot commit.
            await self._purge(await self._snapshots.commit(pointer, pointer), stored, used, duty)

    async def _used_blobs(self, pointer: Pointer) -> ChunkCounts | None:
        """Return the blobs that the pointer leads to, or None if its root blob is missing."""
        try:
            return await self._replica.used_blobs(pointer)
        except DataMissingError:
            return None

    async def _purge(
        self, pointer: Pointer, stored: ChunkCounts, used: ChunkCounts | None, duty: Duty
    ) -> bool:
        """Purge what this pointer makes needless. Return whether unfinished blobs are left."""
        replica, kept_from = self._replica, pointer.sequence
        if used is None or not replica.is_ready or pointer.epoch != replica.epoch:
            return False
        is_fresh = steady_time() < self._covered_at + MAX_STALE_SECONDS
        if (is_fresh or duty.is_being_loaded) and not self._space.is_short:
            self._tidy_at = steady_time() + MAX_STALE_SECONDS
            if self._previous is None:
                return False
            previous, its_blobs = self._previous
            if previous.epoch == pointer.epoch:  # The sequences of a lost log mean nothing here.
                kept_from = min(previous.sequence, kept_from)
                used = used | its_blobs if duty.is_being_loaded else used
        # The snapshot's own last message stays, so that a reader can tell it is the same log.
        await replica.log.purge(before=kept_from)
        await self._snapshots.purge_pointers_before(pointer)
        return await self._snapshots.purge_unused(pointer, stored, used)
