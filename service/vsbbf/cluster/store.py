"""Implements the store's operations on a cluster."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import NoReturn, TypeVar

import orjson

from vsbbf.cluster import sharding
from vsbbf.cluster.catalogue_entry import CatalogueEntry, encode_plan
from vsbbf.cluster.nats_connection import MESSAGE_BYTES
from vsbbf.cluster.node import Node
from vsbbf.cluster.peers import ShardCall
from vsbbf.cluster.shard import TARGET
from vsbbf.errors import (
    ClusterUnavailableError,
    Error,
    FilterChangedError,
    FilterExistsError,
    FilterNotFoundError,
    NotInClusterError,
    OverBudgetError,
)
from vsbbf.filter.sizing.plan import Plan, require_same_plan
from vsbbf.kernel.buffers import Bytes, all_flagged
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import await_all
from vsbbf.store.locks import NameLocks
from vsbbf.store.names import check_name, names_from
from vsbbf.store.results import (
    DEFAULT_OPTIONS,
    FilterStats,
    InsertResult,
    Lifetimes,
    Preview,
    QueryOptions,
    QueryResult,
    ServerStats,
    summarize_lifetimes,
)

T = TypeVar("T")

RETRY_FOR_SECONDS = 4.0
"""Each step of a request is tried again for this long."""


class ClusterStore:
    """Does what `Store` does, by sending each operation to the catalogue or to the shards."""

    def __init__(self, node: Node, max_filters: int) -> None:
        self._node, self._catalogue, self._peers = node, node.catalogue, node.peers
        self._max_filters = max_filters
        self._creating = NameLocks()

    async def open(self) -> None:
        await self._node.join()

    async def close(self) -> None:
        await self._node.leave()

    def require_ready(self) -> None:
        self._node.require_ready()

    async def server_stats(self) -> ServerStats:
        return await self._node.server_stats()

    def size_of(self, name: str) -> int:
        return self._node.size_of(name)

    async def plan(self, wanted: Mapping[str, object]) -> Preview:
        self._node.require_joined()
        whole, shard = sharding.plans_for(wanted, self._node.shard_count)
        fits = all(
            len(node.shards) * shard.charged_bytes <= node.budget_bytes - node.used_bytes
            for node in (self._peers.own_stats(), *self._peers.others())
        )
        return sharding.total_preview(whole, shard, self._node.shard_count, fits)

    async def names(self, prefix: str, after: str | None, limit: int) -> list[str]:
        await self._catch_up()
        return names_from(self._catalogue.sorted_names, prefix, after, limit)

    async def ttl(self, name: str) -> float | None:
        await self._catch_up()
        return self._catalogue.entry(name).ttl(self._catalogue.time)

    def lifetimes(self) -> Lifetimes:
        entries = self._catalogue.entries.values()
        times = [each.expires_at for each in entries if each.name and each.expires_at]
        return summarize_lifetimes(times, self._catalogue.time)

    async def stats(self, name: str) -> FilterStats:
        async def from_shards(entry: CatalogueEntry) -> FilterStats:
            parts = await self._on_shards(
                entry, ShardCall.STATS, dict.fromkeys(range(self._node.shard_count), b"")
            )
            return sharding.total_stats(entry, list(map(orjson.loads, parts)), self._catalogue.time)

        return await self._on_filter(name, from_shards)

    async def query(
        self, name: str, digests: Bytes, options: QueryOptions = DEFAULT_OPTIONS
    ) -> QueryResult:
        allow_stale = options.fresh is False

        async def from_shards(entry: CatalogueEntry) -> QueryResult:
            if options.if_complete and not entry.complete:
                return QueryResult(all_flagged(digests), "incomplete")
            present, call = bytearray(), ShardCall.STALE_QUERY if allow_stale else ShardCall.QUERY
            for at in range(0, len(digests), MESSAGE_BYTES):
                parts, order = sharding.split(
                    digests[at : at + MESSAGE_BYTES], self._node.shard_count
                )
                present += sharding.unsplit(await self._on_shards(entry, call, parts), order)
            return QueryResult(present)

        return await self._on_filter(name, from_shards, allow_stale)

    def query_one(self, name: str, digest: Bytes, options: QueryOptions = DEFAULT_OPTIONS) -> None:
        """Return None, as `query_now` does."""

    def query_now(self, name: str, digests: Bytes, options: QueryOptions = DEFAULT_OPTIONS) -> None:
        """Return None, since a query may have to wait for a barrier or for another node."""

    def insert_now(self, name: str, digests: Bytes) -> None:
        """Return None, since an insert always has to wait for JetStream."""

    async def insert(self, name: str, digests: Bytes) -> InsertResult:
        return await self.insert_uncommitted(name, digests)

    async def insert_uncommitted(
        self,
        name: str,
        digests: Bytes,
        if_missing: Mapping[str, object] | None = None,
        until_full: bool = False,
        exact_only: bool = False,
    ) -> InsertResult:
        if exact_only:
            self.require_exact(name)

        async def to_shards(entry: CatalogueEntry) -> InsertResult:
            added, over_capacity = bytearray(), False
            for at in range(0, len(digests), MESSAGE_BYTES):
                parts, order = sharding.split(
                    digests[at : at + MESSAGE_BYTES], self._node.shard_count
                )
                replies = await self._on_shards(entry, ShardCall.INSERT, parts)
                added += sharding.unsplit([reply[1:] for reply in replies], order)
                over_capacity |= any(reply[0] for reply in replies)
            return InsertResult(added, over_capacity)

        try:
            return await self._on_filter(name, to_shards)
        except FilterNotFoundError:
            if not if_missing:
                raise
        await self._create(name, *sharding.plans_for(if_missing, self._node.shard_count))
        return await self._on_filter(name, to_shards)

    async def commit(self) -> None:
        """Do nothing, since JetStream had every insert before that returned."""

    async def create(self, name: str, wanted: Mapping[str, object]) -> tuple[FilterStats, bool]:
        whole, shard = sharding.plans_for(wanted, self._node.shard_count)
        if not (created := await self._create(check_name(name), whole, shard)):
            require_same_plan(name, self._catalogue.entry(name).whole, whole)
        return await self.stats(name), created

    async def drop(self, name: str) -> None:
        await self._command("drop", name)

    async def clear(self, name: str) -> FilterStats:
        await self._command("clear", name)
        return await self.stats(name)

    async def swap(self, name: str, other: str) -> FilterStats:
        await self._command("swap", name, check_name(other))
        return await self.stats(name)

    async def rename(self, name: str, to: str, replace: bool = True) -> None:
        await self._command("rename" if replace else "rename_if_free", name, check_name(to))

    async def mark_complete(self, name: str, epoch: str) -> FilterStats:
        await self._command("mark", name, epoch)
        return await self.stats(name)

    async def set_ttl(
        self,
        name: str,
        seconds: float | None,
        only_if: Callable[[float | None], bool] = lambda _: True,
    ) -> bool:
        async def attempt(entry: CatalogueEntry) -> bool:
            if wanted := only_if(entry.ttl(self._catalogue.time)):
                await self._catalogue.command("expire", name, seconds, entry.id, entry.expires_at)
            return wanted

        return await self._on_filter(name, attempt)

    def require_exact(self, name: str) -> NoReturn:
        raise NotInClusterError("an exact filter")

    async def remove(self, name: str, *_: object, **__: object) -> NoReturn:
        raise NotInClusterError("removing keys, which needs an exact filter,")

    async def rebuild(self, name: str, *_: object, **__: object) -> NoReturn:
        raise NotInClusterError("rebuilding a followed or an exact filter")

    async def merge(self, name: str, sources: Sequence[str]) -> NoReturn:
        raise NotInClusterError("merging")

    async def shrink(self, name: str, *_: object, **__: object) -> NoReturn:
        raise NotInClusterError("shrinking")

    async def export(self, name: str) -> NoReturn:
        raise NotInClusterError("exporting")

    async def import_(self, name: str, *_: object, **__: object) -> NoReturn:
        raise NotInClusterError("importing")

    async def _catch_up(self, allow_stale: bool = False) -> None:
        self._node.require_joined()
        deadline = steady_time() + RETRY_FOR_SECONDS
        while True:
            try:
                return await self._catalogue.catch_up(allow_stale)
            except ClusterUnavailableError:
                if steady_time() > deadline:
                    raise
                await asyncio.sleep(0.05)

    async def _command(self, verb: str, name: str, *arguments: object) -> None:
        await self._catch_up()
        self._catalogue.entry(name)
        await self._catalogue.command(verb, name, *arguments)

    async def _on_filter(
        self, name: str, work: Callable[[CatalogueEntry], Awaitable[T]], allow_stale: bool = False
    ) -> T:
        """Start over if the filter that has the name is cleared or dropped under the work."""
        deadline = steady_time() + RETRY_FOR_SECONDS
        while True:
            await self._catch_up(allow_stale and bool(self._catalogue.find(name)))
            try:
                return await work(self._catalogue.entry(name))
            except FilterChangedError as error:
                if steady_time() > deadline:
                    raise ClusterUnavailableError(f"{error}, again and again") from None
                allow_stale = False

    async def _on_shards(
        self, entry: CatalogueEntry, call: ShardCall, parts: Mapping[int, bytes]
    ) -> list[bytes]:
        target = TARGET.pack(entry.id, entry.incarnation, self._catalogue.revision)
        deadline = steady_time() + RETRY_FOR_SECONDS
        return await await_all(
            self._peers.call_any(shard, call, target + part, deadline)
            for shard, part in parts.items()
        )

    async def _create(self, name: str, whole: Plan, shard: Plan) -> bool:
        """Create a filter, or return False if its name is taken.

        Every node reserves the memory before the filter gets its name.
        """
        async with self._creating.hold(name):
            await self._catch_up()
            if self._catalogue.find(name):
                return False
            plans = map(encode_plan, (whole, shard))
            filter_id = await self._catalogue.command("begin", *plans, self._max_filters)
            try:
                target = TARGET.pack(filter_id, 0, filter_id)
                await await_all(
                    self._preallocate(each, target) for each in range(self._node.shard_count)
                )
                await self._catalogue.command("name", filter_id, name)
            except FilterExistsError:
                return False
            except Error:
                with suppress(ClusterUnavailableError):  # then it lapses
                    await self._catalogue.command("abandon", filter_id)
                if self._catalogue.find(name):  # its memory may be what we lacked
                    return False
                raise
            return True

    async def _preallocate(self, shard: int, target: bytes) -> None:
        async def has_room(node: str) -> bool:
            try:
                await self._peers.call(node, shard, ShardCall.PREALLOCATE, target)
            except OverBudgetError as error:
                detail = f"node {node} has no room for its part of shard {shard}: {error}"
                raise OverBudgetError(detail, **error.facts) from None
            except ClusterUnavailableError:
                return False
            return True

        if not any(await await_all(map(has_room, self._peers.holders(shard)))):
            raise ClusterUnavailableError(f"no node that holds shard {shard} can be reached")
