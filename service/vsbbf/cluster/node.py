"""Manages one node's life in the cluster: joining, leaving and reporting its state."""

import asyncio
import logging
import time
from collections.abc import Collection, Sequence
from contextlib import suppress

from vsbbf import __version__, kernel
from vsbbf.cluster.catalogue import CatalogueReplica
from vsbbf.cluster.nats_connection import Address, NatsConnection
from vsbbf.cluster.peers import Peers
from vsbbf.cluster.replica import MAX_STALE_SECONDS, Replica
from vsbbf.cluster.shard import ShardReplica
from vsbbf.cluster.streams import Stream, set_up
from vsbbf.errors import ClusterUnavailableError, Error, NotReadyError, OverBudgetError
from vsbbf.memory.budget import Budget
from vsbbf.store.results import ClusterStats, ServerStats

_RETRY_SECONDS = 0.25

_logger = logging.getLogger("vsbbf")


class Node:
    """Owns this process's connection, its replicas and its view of the other nodes."""

    def __init__(
        self,
        address: Address,
        held: Collection[int],
        shard_count: int,
        budget_bytes: int,
        snapshot_after: int,
    ) -> None:
        self.shard_count = shard_count
        self._connection = connection = NatsConnection(address)
        self._budget = Budget(budget_bytes)
        self._shard_logs = [Stream(connection, f"shard-{number}") for number in range(shard_count)]
        self._catalogue_log = Stream(connection, "catalogue")
        self._snapshots = Stream(connection, "snapshots")
        self.catalogue = CatalogueReplica(
            connection, self._catalogue_log, self._snapshots, snapshot_after
        )
        shared = (self._snapshots, snapshot_after, self.catalogue, self._budget)
        self._shards = {
            each: ShardReplica(connection, self._shard_logs[each], *shared) for each in sorted(held)
        }
        self.peers = Peers(connection, self._shards, self._budget)
        self._has_joined = False
        self._started = time.monotonic()

    async def join(self) -> None:
        """Connect, and load the snapshots and the logs' tails."""
        try:
            await self._connection.connect()
            await self._set_up()
            # Or the shards would make room for every filter in the catalogue's past.
            await _catch_up([self.catalogue])
            await self.peers.start()
            await _catch_up(list(self._shards.values()))
        except BaseException:
            await self._disconnect()
            raise
        await self.peers.announce()
        self._has_joined = True

    async def leave(self) -> None:
        await self.peers.stop()
        await self._disconnect()

    def require_ready(self) -> None:
        self.require_joined()
        if self.catalogue.lag_seconds > MAX_STALE_SECONDS:
            raise NotReadyError("this node is cut off from JetStream, or that has no quorum")

    async def server_stats(self) -> ServerStats:
        self.require_joined()
        if self.catalogue.lag_seconds < MAX_STALE_SECONDS:
            with suppress(ClusterUnavailableError):  # then most of all, someone wants to see these
                await self.catalogue.catch_up()
        nodes = sorted([self.peers.own_stats(), *self.peers.others()], key=lambda each: each.id)
        replicas = [
            sum(at in each.ready_shards for each in nodes) for at in range(self.shard_count)
        ]
        return ServerStats(
            budget_bytes=self._budget.total_bytes,
            used_bytes=self._budget.used_bytes,
            free_bytes=self._budget.free_bytes,
            filters=len(self.catalogue.sorted_names),
            kernel=kernel.NAME,
            version=__version__,
            uptime_seconds=time.monotonic() - self._started,
            damaged_filters=[],
            followed_filters=[],
            storage=None,
            cluster=ClusterStats(self.peers.id, self.shard_count, replicas, nodes),
        )

    def size_of(self, name: str) -> int:
        entry = self.catalogue.find(name)
        return sum(shard.size_of(entry.id) for shard in self._shards.values()) if entry else 0

    def require_joined(self) -> None:
        if not self._has_joined:
            raise NotReadyError("this node is joining its cluster: try again once /readyz is 200")

    async def _set_up(self) -> None:
        has_warned = False
        while True:
            try:
                return await set_up(self._catalogue_log, self._shard_logs, self._snapshots)
            except ClusterUnavailableError as error:
                if not has_warned:
                    _logger.warning("waiting for JetStream: %s", error)
                has_warned = True
                await asyncio.sleep(_RETRY_SECONDS)

    async def _disconnect(self) -> None:
        for replica in (self.catalogue, *self._shards.values()):
            replica.stop()
        await self._connection.close()


async def _catch_up(replicas: Sequence[Replica]) -> None:
    for replica in replicas:
        await replica.start()
    while any(each.lag_seconds > MAX_STALE_SECONDS for each in replicas):
        for replica in replicas:
            if isinstance(replica.problem, OverBudgetError):
                raise Error(
                    f"this node's shards do not fit its --memory: {replica.problem}, or give it "
                    "fewer --shards"
                )
        await asyncio.sleep(0.02)
