"""Keeps this node's catalogue in step with its log, and passes the barriers that requests need.

The cluster promises that a query sees every insert that was acknowledged before it. That rests on
the catalogue's log alone. An insert is acknowledged only after a barrier has carried its *marks*
there, which say how far each shard's log had come. A query passes one barrier, and so knows those
marks. Each shard then answers once it has applied its own log up to its mark.

Callers that arrive while a barrier is under way share the next one, since the present one may be
older than a write that they must see. Inserts and queries share alike.
"""

import asyncio
import math
import struct
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any

import orjson

from vsbbf.cluster.catalogue import ClusterCatalogue, LogMark
from vsbbf.cluster.jetstream.setup import JetStream
from vsbbf.cluster.replication.position import DataMissingError, Position
from vsbbf.cluster.replication.replica import MAX_STALE_SECONDS, MessageKind, Replica
from vsbbf.cluster.replication.snapshots import ChunkCounts, Pointer
from vsbbf.errors import ClusterUnavailableError, Error
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import repeat, wait_at_most

HEARTBEAT_SECONDS = 1.0
COMMAND_SECONDS = 10
"""A command that reaches the log later than this is void: its sender has given up on it."""
RETRY_FOR_SECONDS = 4.0
"""Each step of a request is tried again for this long."""

_MARK = struct.Struct("<BIQd")
_ROOT = "catalogue"
_ENTRY_BYTES = 512
_RETRY_SECONDS = 0.25


class CatalogueReplica(Replica):
    """This is one node's copy of the catalogue."""

    _REMEDY_IF_REPLACED = "Restart this node to serve what is left"

    def __init__(self, jetstream: JetStream) -> None:
        super().__init__(jetstream, jetstream.catalogue)
        self.state = ClusterCatalogue(len(jetstream.shards))
        self.current_at = -math.inf
        """Everything that was acknowledged before this steady time has been applied."""
        self.barrier_failure: Error | None = None
        self._marks_to_send: dict[int, LogMark] = {}
        self._next_barrier: asyncio.Future[Error | None] | None = None
        self._barrier_wanted = asyncio.Event()

    @property
    def lag_seconds(self) -> float:
        return steady_time() - self.current_at if self.is_loaded else math.inf

    async def start(self) -> None:
        await super().start()
        self.spawn(repeat(self._pass_shared_barrier, f"a barrier in {self.log.name}"))

    async def catch_up(self, allow_stale: bool = False) -> None:
        """Pass a barrier: afterwards, all that was acknowledged before the call is applied."""
        if not (allow_stale and self.lag_seconds < MAX_STALE_SECONDS):
            await self.record({})

    async def record(self, marks: Mapping[int, LogMark]) -> None:
        """Pass a barrier that carries these marks, so that every later query waits for them."""
        deadline = steady_time() + RETRY_FOR_SECONDS
        while failure := await self._await_barrier(marks):
            if steady_time() > deadline:
                raise ClusterUnavailableError(str(failure))
            await asyncio.sleep(0.05)
        for shard, mark in marks.items():
            if not self.state.covers(shard, mark):
                raise ClusterUnavailableError(f"the log of shard {shard} was lost meanwhile")

    def current_marks(self) -> list[LogMark]:
        """Return marks that are no older than those at the caller's barrier."""
        if self.lag_seconds == math.inf:
            raise ClusterUnavailableError(f"this node is loading {self.log.name} anew")
        return self.state.marks

    async def reach(self, revision: int, is_exact: bool) -> None:
        """Wait for as long as it takes for a revision that a shard's log or snapshot names.

        A revision of the first format is not exact: it may be the sequence of any message.
        """

        def is_reached() -> bool:
            reached = self.state.revision if is_exact else self.position.sequence
            return self.is_loaded and reached >= revision

        if not is_reached():
            await until_available(self.catch_up)
            if not is_reached():
                raise self.has_gone_back()

    def still_has(self, filter_id: int, incarnation: int) -> bool:
        """Return whether a filter that was there at a revision already reached is there still."""
        if self.state.is_gone(filter_id, incarnation):
            return False
        if not (entry := self.state.entries.get(filter_id)) or entry.incarnation != incarnation:
            raise self.has_gone_back()
        return True

    def has_gone_back(self) -> DataMissingError:
        """Return the error for a shard that knows of a change which the catalogue lacks."""
        return DataMissingError(f"it rests on changes that {self.log.name} has lost")

    def send_soon(self, shard: int, mark: LogMark) -> None:
        """Have the next barrier carry this mark, whenever that is."""
        self._marks_to_send[shard] = max(mark, self._marks_to_send.get(shard, mark))

    async def command(self, verb: str, *arguments: object) -> Any:
        """Have every node call `ClusterCatalogue._do_VERB`.

        Verbs and arguments are stored, so they never change.
        """
        await self.catch_up(allow_stale=True)  # The deadline must be by a recent time.
        command = orjson.dumps([self.state.time + COMMAND_SECONDS, verb, *arguments])
        if isinstance(result := await self.submit(MessageKind.CHANGE, command), Error):
            raise result
        return result

    async def apply(self, kind: MessageKind, data: bytes, position: Position) -> object:
        self.state.advance_to(position)
        if kind == MessageKind.BARRIER:
            for shard, epoch, sequence, time in _MARK.iter_unpack(data):
                self.state.apply_mark(shard, LogMark(epoch, Position(sequence, time)))
        elif kind == MessageKind.CHANGE:
            return self.state.apply_command(data, position.sequence)
        return None

    async def load(self, pointer: Pointer) -> None:
        self.current_at = -math.inf
        entries = await self.snapshots.open(pointer.root(_ROOT)).read() if pointer.id else None
        self.state.restore(entries, pointer.facts, pointer.time)
        self._barrier_wanted.set()

    async def save(self, base: Pointer, stored: ChunkCounts, blob_id: str) -> Pointer:
        async with self.applying:
            self.require_following()
            position, facts, root = self.position, self.state.encode_facts(), base.root(_ROOT)
            is_stored = root.key in stored and self.state.revision <= base.sequence
            entries = None if is_stored else self.state.encode_entries()
        if entries:
            root = await self.snapshots.write(blob_id, _ROOT, [entries])
        return Pointer(root.id, *position, root.first_chunk, facts=facts)

    async def used_blobs(self, pointer: Pointer) -> ChunkCounts:
        return {pointer.root(_ROOT).key: 1} if pointer.id else {}

    def snapshot_bytes(self, since: int) -> int:
        return _ENTRY_BYTES * len(self.state.entries) if self.state.revision > since else 0

    async def _await_barrier(self, marks: Mapping[int, LogMark]) -> Error | None:
        """Wait for the next barrier, and return why it failed if it did."""
        for shard, mark in marks.items():
            self.send_soon(shard, mark)
        if self._next_barrier is None:
            self._next_barrier = asyncio.get_running_loop().create_future()
            self._barrier_wanted.set()
        failure = await asyncio.shield(self._next_barrier)
        if not failure and self.lag_seconds == math.inf:  # It has broken down since the barrier.
            return Error(f"this node is loading {self.log.name} anew")
        return failure

    async def _pass_shared_barrier(self) -> None:
        """Publish one barrier and wait for it. All who ask meanwhile share the next."""
        if not self._barrier_wanted.is_set():
            await wait_at_most(HEARTBEAT_SECONDS, self._barrier_wanted)
        self._barrier_wanted.clear()
        sent_at = steady_time()
        failure: Error | None = Error("a barrier failed: the server's log has the cause")
        waiting, self._next_barrier = self._next_barrier, None
        try:
            marks, self._marks_to_send = self._marks_to_send, {}
            await self.pass_barrier(
                b"".join(
                    _MARK.pack(shard, mark.epoch, *mark.position) for shard, mark in marks.items()
                )
            )
            self.current_at, self.barrier_failure, failure = sent_at, None, None
        except ClusterUnavailableError as error:
            self.barrier_failure = failure = error
        finally:
            if waiting:
                waiting.set_result(failure)


async def until_available(work: Callable[[], Awaitable[None]]) -> None:
    """Repeat work that a replica cannot go on without, until JetStream lets it succeed."""
    while True:
        with suppress(ClusterUnavailableError):
            return await work()
        await asyncio.sleep(_RETRY_SECONDS)
