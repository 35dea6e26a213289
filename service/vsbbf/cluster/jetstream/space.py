"""Keeps JetStream's store from filling up so far that nothing can make room in it again.

A full store refuses every write, yet a query needs a barrier and a drop needs a command. So writes
come in three ranks. Keys are refused first. Snapshots go on for longer, since they let logs be
purged. The small writes that everything depends on are never held back.

If the NATS account has a limit, that can be read, and keys stop short of it. A server's own limit
cannot be read. For that, the store holds a reserve of dummy messages. When a write is refused, the
reserve is purged, and every node stops taking keys until there is room to write it again.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from nats.aio.msg import Msg

from vsbbf.cluster.jetstream.connection import REQUEST_SECONDS, JetStreamError, NatsConnection
from vsbbf.cluster.jetstream.streams import SLOW_SECONDS, Stream
from vsbbf.errors import ClusterUnavailableError
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import wait_at_most

_PIECE_BYTES = 256 << 10
_RESERVE_PIECES = 6
"""A server lets one message go over its limit, and the reserve must be well above that."""
_MARGIN_BYTES = 1 << 20
_SENDING_BYTES = 1 << 20
"""No more keys are sent while this many await their acknowledgement, so that none times out."""
_POLL_SECONDS = 0.5
_POLLS_OF_DELAY = 5
"""The servers of a NATS cluster take about this many polls to add up an account's usage."""
_CHECK_SECONDS = 10.0
_REFILL_SECONDS = 2.0
_FULL = (10002, 10023)
_ALREADY_THERE = (10071, 10164)

_logger = logging.getLogger("vsbbf")


class StoreFullError(ClusterUnavailableError):
    """JetStream's store has no room for this write."""

    def __init__(self) -> None:
        super().__init__(
            "JetStream's store is full: drop a filter, or raise the NATS account's max_file or the "
            "servers' max_file_store"
        )


class Space:
    """Makes this node's writes to JetStream, each according to its rank."""

    def __init__(self, connection: NatsConnection, snapshots: Stream) -> None:
        self.copies = 1
        self.writers = 1
        """This is the number of nodes, any of which may be writing as fast as this one."""
        self._connection, self._snapshots = connection, snapshots
        self._full_subject = f"{connection.name}.full"
        self._is_full = False
        self._refused_at = self._checked_at = -math.inf
        self._free_bytes = math.inf
        self._written: deque[int] = deque([0], _POLLS_OF_DELAY)
        """These are the bytes written between the last polls, which the usage may not show yet."""
        self._sending_bytes = 0
        self._sent = asyncio.Event()

    @property
    def is_short(self) -> bool:
        """Return whether writes have been refused lately, so that all spare data should go."""
        return self._is_full or steady_time() - self._refused_at < _CHECK_SECONDS

    async def start(self) -> None:
        await self._connection.subscribe(self._full_subject, self._on_full)

    async def write_essential(
        self, stream: Stream, data: bytes, tail: str = "", after: int | None = None
    ) -> int:
        """Write a barrier, a command or a pointer, if need be into the reserve."""
        with suppress(StoreFullError):
            return await self._write(stream, data, tail, after)
        return await self._write(stream, data, tail, after)

    async def write_snapshot(self, data: bytes, tail: str, after: int | None = None) -> int:
        if len(data) > _PIECE_BYTES // 16:
            await self._wait_for_room(len(data), 0, SLOW_SECONDS)
        return await self._write(self._snapshots, data, tail, after, SLOW_SECONDS)

    async def write_keys(self, log: Stream, data: bytes, snapshot_bytes: int) -> int:
        """Write to a shard's log, and leave room for the snapshot that is to replace that."""
        await self._wait_for_room(len(data), snapshot_bytes, REQUEST_SECONDS)
        async with self._sending(len(data)):
            if self._is_full:
                raise StoreFullError
            return await self._write(log, data)

    async def check(self) -> None:
        """Read the account's usage, keep the reserve whole, and pause. Call this repeatedly."""
        is_due = steady_time() - self._checked_at > (
            _REFILL_SECONDS if self._is_full else _CHECK_SECONDS
        )
        with suppress(ClusterUnavailableError):
            if is_due or self._free_bytes < math.inf:
                await self._read_usage()
            if is_due:
                self._checked_at = steady_time()
                await self._fill_reserve()
        await asyncio.sleep(_POLL_SECONDS)

    async def _read_usage(self) -> None:
        account = await self._connection.request_jetstream("$JS.API.INFO", b"")
        # An account's limit counts every copy, and a tier's only one. Usage counts every copy.
        tier = account.get("tiers", {}).get(f"R{self.copies}")
        limit = (tier or account)["limits"]["max_storage"] * (self.copies if tier else 1)
        free_bytes = (limit - (tier or account)["storage"]) / self.copies - _MARGIN_BYTES
        self._free_bytes = free_bytes if limit > 0 else math.inf
        self._written.append(0)

    async def _fill_reserve(self) -> None:
        refused_at = self._refused_at
        if not await self._is_reserve_whole():
            # As much again must fit, or the next few keys would fill the store anew.
            for purpose in ("trial", "kept") if self._is_full else ("kept",):
                for piece in range(_RESERVE_PIECES):
                    await self._write_once(f".reserve.{purpose}.{piece}")
            await self._snapshots.purge(".reserve.trial.>")
        # Another node may have purged some of it meanwhile.
        if self._is_full and await self._is_reserve_whole() and refused_at == self._refused_at:
            self._is_full = False
            _logger.info("JetStream's store has room again")

    async def _is_reserve_whole(self) -> bool:
        return len(await self._snapshots.count_by_tail(".reserve.kept.")) == _RESERVE_PIECES

    async def _write_once(self, tail: str) -> None:
        try:
            await self.write_snapshot(bytes(_PIECE_BYTES), tail, after=0)
        except JetStreamError as error:
            if error.number not in _ALREADY_THERE:
                raise

    async def _write(
        self,
        stream: Stream,
        data: bytes,
        tail: str = "",
        after: int | None = None,
        seconds: float = REQUEST_SECONDS,
    ) -> int:
        try:
            return await stream.publish(data, tail, after, seconds)
        except JetStreamError as error:
            if error.number not in _FULL:
                raise
        await self._on_full()
        await self._connection.publish(self._full_subject, b"")
        await self._snapshots.purge(".reserve.>")
        raise StoreFullError

    async def _on_full(self, _: Msg | None = None) -> None:
        self._note_refusal()
        self._is_full, self._checked_at = True, steady_time()

    def _note_refusal(self) -> None:
        if not self.is_short:
            _logger.error("%s. Until then, inserts are refused", StoreFullError())
        self._refused_at = steady_time()

    async def _wait_for_room(self, size_bytes: int, spare_bytes: int, seconds: float) -> None:
        """Slow down towards the account's limit, since its usage is only known with a delay."""
        deadline = steady_time() + seconds
        while size_bytes + sum(self._written) * self.writers > self._free_bytes - spare_bytes:
            if size_bytes > self._free_bytes - spare_bytes:
                self._note_refusal()
                raise StoreFullError
            if steady_time() > deadline:
                raise ClusterUnavailableError(
                    "JetStream's store is nearly full, so writes are slow"
                )
            await asyncio.sleep(_POLL_SECONDS / 5)
        if self._free_bytes < math.inf:
            self._written[-1] += size_bytes

    @asynccontextmanager
    async def _sending(self, size_bytes: int) -> AsyncIterator[None]:
        deadline = steady_time() + REQUEST_SECONDS
        while self._sending_bytes >= _SENDING_BYTES:
            if steady_time() > deadline:
                raise ClusterUnavailableError("JetStream takes keys more slowly than they come")
            self._sent.clear()
            await wait_at_most(deadline - steady_time(), self._sent)
        self._sending_bytes += size_bytes
        try:
            yield
        finally:
            self._sending_bytes -= size_bytes
            self._sent.set()
