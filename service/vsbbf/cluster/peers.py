"""Reaches a shard on this node or another. Who holds which shard is only a hint for routing."""

import asyncio
import logging
import math
import secrets
import socket
import zlib
from collections.abc import Mapping
from enum import IntEnum

import orjson
from nats.aio.msg import Msg

from vsbbf.cluster.nats_connection import REQUEST_SECONDS, NatsConnection
from vsbbf.cluster.replica import MAX_STALE_SECONDS
from vsbbf.cluster.shard import ShardReplica
from vsbbf.errors import ClusterUnavailableError, Error, FilterChangedError, OverBudgetError
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import repeat
from vsbbf.store.results import NodeStats

ANNOUNCE_SECONDS = 0.5
FORGET_SECONDS = 2.0
MAX_CALLS = 4096
"""A node serves at most this many calls from other nodes at once."""

_CALL_SECONDS = REQUEST_SECONDS + 0.5
_RELAYED = {kind.code: kind for kind in (FilterChangedError, OverBudgetError)}

_logger = logging.getLogger("vsbbf")


class ShardCall(IntEnum):
    """These are the requests that a node can make of a shard. Their values go over the wire."""

    INSERT = 0
    QUERY = 1
    STALE_QUERY = 2
    STATS = 3
    PREALLOCATE = 4


class Peers:
    """Knows the other nodes from their announcements, calls them, and serves their calls."""

    def __init__(
        self, connection: NatsConnection, shards: Mapping[int, ShardReplica], budget: Budget
    ) -> None:
        host = "".join(
            each for each in socket.gethostname().partition(".")[0] if each.isalnum() or each == "-"
        )
        self.id = f"{host[:40]}-{secrets.token_hex(3)}"
        self._connection, self._shards, self._budget = connection, shards, budget
        self._others: dict[str, tuple[NodeStats, float]] = {}
        self._failed_at: dict[str, float] = {}
        self._serving: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        await self._connection.subscribe(f"{self._connection.name}.node.{self.id}", self._on_call)
        await self._connection.subscribe(f"{self._connection.name}.nodes", self._on_announcement)
        self._announcing = asyncio.create_task(
            repeat(self._announce_and_prune, "announcing this node")
        )

    async def stop(self) -> None:
        """Have the others turn elsewhere, and finish what they have asked."""
        self._announcing.cancel()
        await self._connection.publish(
            f"{self._connection.name}.nodes", orjson.dumps({"id": self.id})
        )
        if self._serving:
            await asyncio.wait(self._serving, timeout=_CALL_SECONDS)

    async def announce(self) -> None:
        await self._connection.publish(
            f"{self._connection.name}.nodes", orjson.dumps(self.own_stats())
        )

    def own_stats(self) -> NodeStats:
        lags = {number: shard.lag_seconds for number, shard in self._shards.items()}
        ready = [number for number, lag in lags.items() if lag < MAX_STALE_SECONDS]
        worst = max(lags.values(), default=0)
        return NodeStats(
            id=self.id,
            shards=list(lags),
            ready_shards=ready,
            lag_seconds=worst if math.isfinite(worst) else None,
            budget_bytes=self._budget.total_bytes,
            used_bytes=self._budget.used_bytes,
        )

    def others(self) -> list[NodeStats]:
        oldest = steady_time() - FORGET_SECONDS
        return [stats for stats, heard_at in self._others.values() if heard_at > oldest]

    def holders(self, shard: int) -> list[str]:
        """Return a shard's nodes, best first: ready, then not failed lately, then this one."""
        found = [
            (shard not in each.ready_shards, each.id)
            for each in self.others()
            if shard in each.shards
        ]
        if shard in self._shards:
            found.append((not self._shards[shard].lag_seconds < MAX_STALE_SECONDS, self.id))
        lately = steady_time() - FORGET_SECONDS

        def rank(holder: tuple[bool, str]) -> tuple[object, ...]:
            is_behind, node = holder
            spread = zlib.adler32(f"{self.id}{node}".encode()) * (shard + 1) % 251
            return is_behind, max(self._failed_at.get(node, 0), lately), node != self.id, spread

        return [node for _, node in sorted(found, key=rank)]

    async def call_any(self, shard: int, call: ShardCall, request: bytes, deadline: float) -> bytes:
        """Try the shard's replicas in turn until the deadline."""
        while True:
            node = next(iter(self.holders(shard)), None)
            if node is None:
                raise ClusterUnavailableError(f"no node that holds shard {shard} can be reached")
            try:
                return await self.call(node, shard, call, request)
            except ClusterUnavailableError:
                self._failed_at[node] = steady_time()
                if steady_time() > deadline:
                    raise
                await asyncio.sleep(0.05)

    async def call(self, node: str, shard: int, call: ShardCall, request: bytes) -> bytes:
        if node == self.id:
            return await self._serve(shard, call, request)
        subject = f"{self._connection.name}.node.{node}"
        reply = await self._connection.request(
            subject, bytes([shard, call]) + request, _CALL_SECONDS
        )
        if reply[0] == 0:
            return reply[1:]
        code, detail, facts = orjson.loads(reply[1:])
        raise _RELAYED.get(code, ClusterUnavailableError)(detail, **facts)

    async def _serve(self, number: int, call: ShardCall, request: bytes) -> bytes:
        shard = self._shards[number]
        match call:
            case ShardCall.INSERT:
                return await shard.insert(request)
            case ShardCall.QUERY | ShardCall.STALE_QUERY:
                return await shard.query(request, call == ShardCall.STALE_QUERY)
            case ShardCall.STATS:
                return await shard.stats(request)
            case ShardCall.PREALLOCATE:
                await shard.preallocate(request)
                return b""

    async def _on_call(self, message: Msg) -> None:
        if len(self._serving) >= MAX_CALLS:
            await self._refuse(message, ClusterUnavailableError(f"node {self.id} is overloaded"))
        else:
            self._serving.add(task := asyncio.create_task(self._answer(message)))
            task.add_done_callback(self._serving.discard)

    async def _answer(self, message: Msg) -> None:
        try:
            reply = await self._serve(message.data[0], ShardCall(message.data[1]), message.data[2:])
        except Error as error:
            await self._refuse(message, error)
        except Exception:
            _logger.exception("a call from another node failed")
            await self._refuse(message, Error(f"node {self.id} failed: its log has the cause"))
        else:
            await self._connection.publish(message.reply, b"\0" + reply)

    async def _refuse(self, message: Msg, error: Error) -> None:
        await self._connection.publish(
            message.reply, b"\1" + orjson.dumps([error.code, str(error), error.facts])
        )

    async def _on_announcement(self, message: Msg) -> None:
        announcement = orjson.loads(message.data)
        if "shards" not in announcement:
            self._others.pop(announcement["id"], None)
        elif announcement["id"] != self.id:
            is_new = announcement["id"] not in self._others
            stats = NodeStats(*(announcement[field] for field in NodeStats.__slots__))
            self._others[stats.id] = stats, steady_time()
            if is_new and not self._announcing.done():
                await self.announce()

    async def _announce_and_prune(self) -> None:
        await self.announce()
        await asyncio.sleep(ANNOUNCE_SECONDS)
        self._others = {each.id: self._others[each.id] for each in self.others()}
        known = {self.id, *self._others}
        self._failed_at = {node: at for node, at in self._failed_at.items() if node in known}
