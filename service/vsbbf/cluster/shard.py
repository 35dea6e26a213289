"""Holds this node's replica of one shard, which is that shard's part of every filter."""

import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import orjson

from vsbbf.cluster.catalogue import CatalogueReplica
from vsbbf.cluster.catalogue_entry import CatalogueEntry
from vsbbf.cluster.nats_connection import NatsConnection
from vsbbf.cluster.replica import Replica, Saver
from vsbbf.cluster.snapshots import BlobReader, BlobWriter
from vsbbf.cluster.streams import Stream
from vsbbf.errors import FilterChangedError, OverBudgetError
from vsbbf.filter.core import Core
from vsbbf.filter.format.stream import Export, read_filter
from vsbbf.filter.stats import describe
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import Stepper, Steps, finish
from vsbbf.store.contents.building import feed_reader

TARGET = struct.Struct("<QQQ")
"""A target is a filter's id and incarnation, and the revision of the catalogue that has them."""


class _FilterPart(NamedTuple):
    """Holds one shard's bits of one filter."""

    core: Core
    incarnation: int


class ShardReplica(Replica):
    """Applies a shard's inserts from its log, and answers queries from its bits."""

    def __init__(
        self,
        connection: NatsConnection,
        stream: Stream,
        snapshots: Stream,
        snapshot_after: int,
        catalogue: CatalogueReplica,
        budget: Budget,
    ) -> None:
        super().__init__(connection, stream, snapshots, snapshot_after)
        self._catalogue, self._budget = catalogue, budget
        self._parts: dict[int, _FilterPart] = {}
        self._size_bytes = self._sized_at = 0
        """The sum of the parts' sizes is cached, with the sequence at which it was added up."""
        catalogue.watchers.append(self._follow_catalogue)

    async def insert(self, request: bytes) -> bytes:
        """Insert the digests that follow a target. Return an over-capacity byte, then the flags."""
        if not isinstance(result := await self.submit(request), bytes):
            raise _changed()
        return result

    async def query(self, request: bytes, allow_stale: bool) -> bytes:
        core = await self._read(request, allow_stale)
        return bytes(core.query(memoryview(request)[TARGET.size :]))

    async def stats(self, request: bytes) -> bytes:
        return orjson.dumps(describe(await self._read(request, allow_stale=False), None))

    async def preallocate(self, request: bytes) -> None:
        """Allocate this shard's part of a filter that is being created, or raise."""
        filter_id, _, revision = TARGET.unpack(request)
        await self._catalogue.wait_until_applied(revision)
        self._require_loaded()
        if filter_id not in self._parts and (entry := self._catalogue.entries.get(filter_id)):
            self._allocate(entry)

    def size_of(self, filter_id: int) -> int:
        return self._parts[filter_id].core.charged_bytes if filter_id in self._parts else 0

    def size_bytes(self) -> int:
        if not 0 <= self.applied - self._sized_at < len(self._parts):
            self._sized_at, self._size_bytes = self.applied, sum(map(self.size_of, self._parts))
        return self._size_bytes

    async def apply(self, change: bytes, sequence: int) -> bytes | None:
        filter_id, incarnation, revision = TARGET.unpack_from(change)
        await self._catalogue.wait_until_applied(revision, seconds=None)
        part = self._parts.get(filter_id)
        if part is None or part.incarnation != incarnation:  # dropped or cleared since
            return None
        return await run_cooperatively(
            self._insert(filter_id, part, memoryview(change)[TARGET.size :])
        )

    async def load(self, open_blob: Callable[[str], BlobReader] | None) -> None:
        self._release(list(self._parts))
        try:
            revision, saved = (
                orjson.loads(await open_blob("index").read()) if open_blob else (0, [])
            )
            for filter_id, incarnation, size_bytes in saved:
                # Each time, since the catalogue may have begun to load anew.
                await self._catalogue.wait_until_applied(revision, seconds=None)
                entry = self._catalogue.entries.get(filter_id)
                if open_blob and entry and entry.incarnation == incarnation:
                    read = open_blob(str(filter_id)).read
                    core = await feed_reader(
                        read_filter(size_bytes, self._budget, self._clock), read
                    )
                    self._parts[filter_id] = _FilterPart(core, incarnation)
            await self._catalogue.wait_until_applied(revision, seconds=None)
            self._reconcile({*self._parts, *self._catalogue.entries})
        except BaseException:
            self._release(list(self._parts))
            raise

    def begin_saving(self) -> Saver:
        exports = [
            (filter_id, each.incarnation, Export(each.core))
            for filter_id, each in self._parts.items()
        ]

        async def save(blobs: BlobWriter) -> None:
            saved = []
            for filter_id, incarnation, export in exports:
                # If it was cleared or dropped meanwhile, the catalogue says so by the end.
                with suppress(FilterChangedError):
                    await blobs.write(str(filter_id), export)
                    saved.append((filter_id, incarnation, export.size_bytes))
            self._require_loaded()
            await blobs.write("index", [orjson.dumps([self._catalogue.revision, saved])])

        return save

    def _clock(self) -> float:
        return self.time

    async def _read(self, request: bytes, allow_stale: bool) -> Core:
        filter_id, incarnation, revision = TARGET.unpack_from(request)
        await self._catalogue.wait_until_applied(revision)
        await self.catch_up(allow_stale)
        part = self._parts.get(filter_id)
        if part is None or part.incarnation != incarnation:
            raise _changed()
        return part.core

    def _insert(
        self, filter_id: int, part: _FilterPart, digests: memoryview
    ) -> Steps[bytes | None]:
        stepper = Stepper(part.core.insert(digests))
        while self._parts.get(filter_id) is part:
            if not stepper.step():
                return bytes([part.core.over_capacity]) + bytes(stepper.result)
            yield
        return None

    def _follow_catalogue(self, filter_ids: Iterable[int]) -> None:
        if not self.is_loaded:
            return
        # After a failure it goes back to its snapshot. Filters that are newer would seem dropped,
        # and come back empty.
        problem = self._catalogue.problem
        if problem is None:
            try:
                self._reconcile(filter_ids)
            except OverBudgetError as error:
                problem = error
        if problem:
            self.fail_and_reload(problem)
            self._release(list(self._parts))

    def _reconcile(self, filter_ids: Iterable[int]) -> None:
        """Hold exactly what the catalogue has of these filters. One that is new here is empty."""
        entries = {filter_id: self._catalogue.entries.get(filter_id) for filter_id in filter_ids}
        self._release(
            filter_id
            for filter_id, entry in entries.items()
            if filter_id in self._parts
            and not (entry and entry.incarnation == self._parts[filter_id].incarnation)
        )
        for entry in entries.values():
            if entry and entry.name and entry.id not in self._parts:
                self._allocate(entry)

    def _allocate(self, entry: CatalogueEntry) -> None:
        self._budget.require(entry.shard.charged_bytes)
        core = Core.allocate(entry.shard, self._budget, self._clock)
        self._parts[entry.id] = _FilterPart(core, entry.incarnation)

    def _release(self, filter_ids: Iterable[int]) -> None:
        for filter_id in filter_ids:
            finish(self._parts.pop(filter_id).core.release())


def _changed() -> FilterChangedError:
    return FilterChangedError("the filter was cleared or dropped meanwhile")
