"""The store's operations, on a cluster."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import NoReturn, TypeVar

import orjson

from vsbbf.cluster import sharding
from vsbbf.cluster.bus import MESSAGE_BYTES
from vsbbf.cluster.catalogue_entry import Record, encode_plan
from vsbbf.cluster.node import Node
from vsbbf.cluster.peers import Call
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
from vsbbf.scheduling.waiting import all_of
from vsbbf.store.names import check_name, names_from
from vsbbf.store.results import (
    PLAINLY,
    Answer,
    FilterStats,
    Inserted,
    Lifetimes,
    Preview,
    Wishes,
    summarize_lifetimes,
)

T = TypeVar("T")

PATIENCE_SECONDS = 4.0
"""For trying again, at each step of a request."""


class ClusterStore(Node):
    async def plan(self, wanted: Mapping[str, object]) -> Preview:
        self._require_joined()
        whole, shard = sharding.plans_for(wanted, self.shard_count)
        fits = all(
            len(node.shards) * shard.charged_bytes <= node.budget_bytes - node.used_bytes
            for node in (self._nodes.own_stats(), *self._nodes.others())
        )
        return sharding.total_preview(whole, shard, self.shard_count, fits)

    async def names(self, prefix: str, after: str | None, limit: int) -> list[str]:
        await self._catch_up()
        return names_from(self._catalogue.sorted_names, prefix, after, limit)

    async def ttl(self, name: str) -> float | None:
        await self._catch_up()
        return self._catalogue.record(name).ttl(self._catalogue.time)

    def lifetimes(self) -> Lifetimes:
        records = self._catalogue.records.values()
        times = [each.expires_at for each in records if each.name and each.expires_at]
        return summarize_lifetimes(times, self._catalogue.time)

    async def stats(self, name: str) -> FilterStats:
        async def gather(record: Record) -> FilterStats:
            parts = await self._on_shards(
                record, Call.STATS, dict.fromkeys(range(self.shard_count), b"")
            )
            return sharding.total_stats(
                record, list(map(orjson.loads, parts)), self._catalogue.time
            )

        return await self._on_filter(name, gather)

    async def query(self, name: str, digests: Bytes, wishes: Wishes = PLAINLY) -> Answer:
        stale_will_do = wishes.fresh is False

        async def gather(record: Record) -> Answer:
            if wishes.if_complete and not record.complete:
                return Answer(all_flagged(digests), "incomplete")
            present, call = bytearray(), Call.STALE_QUERY if stale_will_do else Call.QUERY
            for at in range(0, len(digests), MESSAGE_BYTES):
                parts, order = sharding.split(digests[at : at + MESSAGE_BYTES], self.shard_count)
                present += sharding.unsplit(await self._on_shards(record, call, parts), order)
            return Answer(present)

        return await self._on_filter(name, gather, stale_will_do)

    def query_now(self, name: str, digests: Bytes) -> None:
        """There is always the barrier to wait for."""

    async def insert(self, name: str, digests: Bytes) -> Inserted:
        return await self.insert_uncommitted(name, digests)

    async def insert_uncommitted(
        self,
        name: str,
        digests: Bytes,
        if_missing: Mapping[str, object] | None = None,
        until_full: bool = False,
    ) -> Inserted:
        async def scatter(record: Record) -> Inserted:
            added, over_capacity = bytearray(), False
            for at in range(0, len(digests), MESSAGE_BYTES):
                parts, order = sharding.split(digests[at : at + MESSAGE_BYTES], self.shard_count)
                replies = await self._on_shards(record, Call.INSERT, parts)
                added += sharding.unsplit([reply[1:] for reply in replies], order)
                over_capacity |= any(reply[0] for reply in replies)
            return Inserted(added, over_capacity)

        try:
            return await self._on_filter(name, scatter)
        except FilterNotFoundError:
            if not if_missing:
                raise
        await self._create(name, *sharding.plans_for(if_missing, self.shard_count))
        return await self._on_filter(name, scatter)

    async def commit(self) -> None:
        """JetStream had every insert before it returned."""

    async def create(self, name: str, wanted: Mapping[str, object]) -> tuple[FilterStats, bool]:
        whole, shard = sharding.plans_for(wanted, self.shard_count)
        if not (created := await self._create(check_name(name), whole, shard)):
            require_same_plan(name, self._catalogue.record(name).whole, whole)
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
        async def attempt(record: Record) -> bool:
            if wanted := only_if(record.ttl(self._catalogue.time)):
                await self._catalogue.command("expire", name, seconds, record.id, record.expires_at)
            return wanted

        return await self._on_filter(name, attempt)

    async def rebuild(self, name: str) -> NoReturn:
        raise NotInClusterError("following a store")

    async def merge(self, name: str, sources: Sequence[str]) -> NoReturn:
        raise NotInClusterError("merging")

    async def shrink(self, name: str, *_: object, **__: object) -> NoReturn:
        raise NotInClusterError("shrinking")

    async def export(self, name: str) -> NoReturn:
        raise NotInClusterError("exporting")

    async def import_(self, name: str, *_: object, **__: object) -> NoReturn:
        raise NotInClusterError("importing")

    async def _catch_up(self, stale_will_do: bool = False) -> None:
        self._require_joined()
        deadline = steady_time() + PATIENCE_SECONDS
        while True:
            try:
                return await self._catalogue.catch_up(stale_will_do)
            except ClusterUnavailableError:
                if steady_time() > deadline:
                    raise
                await asyncio.sleep(0.05)

    async def _command(self, verb: str, name: str, *arguments: object) -> None:
        await self._catch_up()
        self._catalogue.record(name)
        await self._catalogue.command(verb, name, *arguments)

    async def _on_filter(
        self, name: str, work: Callable[[Record], Awaitable[T]], stale_will_do: bool = False
    ) -> T:
        """Start over if the filter that has the name is cleared or dropped under the work."""
        deadline = steady_time() + PATIENCE_SECONDS
        while True:
            await self._catch_up(stale_will_do and bool(self._catalogue.find(name)))
            try:
                return await work(self._catalogue.record(name))
            except FilterChangedError as error:
                if steady_time() > deadline:
                    raise ClusterUnavailableError(f"{error}, again and again") from None
                stale_will_do = False

    async def _on_shards(
        self, record: Record, call: Call, parts: Mapping[int, bytes]
    ) -> list[bytes]:
        target = TARGET.pack(record.id, record.incarnation, self._catalogue.revision)
        deadline = steady_time() + PATIENCE_SECONDS
        return await all_of(
            self._nodes.call_any(shard, call, target + part, deadline)
            for shard, part in parts.items()
        )

    async def _create(self, name: str, whole: Plan, shard: Plan) -> bool:
        """Every node claims the memory before the filter gets its name. False if that is taken."""
        async with self._creating.hold(name):
            await self._catch_up()
            if self._catalogue.find(name):
                return False
            plans = map(encode_plan, (whole, shard))
            key = await self._catalogue.command("begin", *plans, self._max_filters)
            try:
                target = TARGET.pack(key, 0, key)
                await all_of(self._require_room(each, target) for each in range(self.shard_count))
                await self._catalogue.command("name", key, name)
            except FilterExistsError:
                return False
            except Error:
                with suppress(ClusterUnavailableError):  # then it lapses
                    await self._catalogue.command("abandon", key)
                if self._catalogue.find(name):  # its memory may be what we lacked
                    return False
                raise
            return True

    async def _require_room(self, shard: int, target: bytes) -> None:
        async def ask(node: str) -> bool:
            try:
                await self._nodes.call(node, shard, Call.REQUIRE_ROOM, target)
            except OverBudgetError as error:
                detail = f"node {node} has no room for its part of shard {shard}: {error}"
                raise OverBudgetError(detail, **error.facts) from None
            except ClusterUnavailableError:
                return False
            return True

        if not any(await all_of(map(ask, self._nodes.holders(shard)))):
            raise ClusterUnavailableError(f"no node that holds shard {shard} can be reached")
