"""This node's replica of one shard: its part of every filter."""

import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import orjson

from vsbbf.cluster.bus import Bus
from vsbbf.cluster.catalogue import Catalogue
from vsbbf.cluster.catalogue_entry import Record
from vsbbf.cluster.replica import Replica, Saver
from vsbbf.cluster.snapshots import BlobReader, BlobWriter
from vsbbf.cluster.streams import Stream
from vsbbf.errors import FilterChangedError, OverBudgetError
from vsbbf.filter.core import Core
from vsbbf.filter.format.stream import Export
from vsbbf.filter.stats import describe
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.cooperative import take_turns
from vsbbf.scheduling.steps import Steps, finish
from vsbbf.store.importing import receive_filter

TARGET = struct.Struct("<QQQ")
"""A filter's id and incarnation, and the revision of the catalogue that has them."""


class _Held(NamedTuple):
    core: Core
    incarnation: int


class Shard(Replica):
    def __init__(
        self,
        bus: Bus,
        stream: Stream,
        snapshots: Stream,
        snapshot_after: int,
        catalogue: Catalogue,
        budget: Budget,
    ) -> None:
        super().__init__(bus, stream, snapshots, snapshot_after)
        self._catalogue, self._budget = catalogue, budget
        self._held: dict[int, _Held] = {}
        self._size = (0, 0)
        """When it was last added up, and the sum."""
        catalogue.watchers.append(self._follow_catalogue)

    async def insert(self, request: bytes) -> bytes:
        """A target and digests. Returns whether it is over capacity, then the flags."""
        if not isinstance(result := await self.submit(request), bytes):
            raise _changed()
        return result

    async def query(self, request: bytes, stale_will_do: bool) -> bytes:
        core = await self._read(request, stale_will_do)
        return bytes(core.query(memoryview(request)[TARGET.size :]))

    async def stats(self, request: bytes) -> bytes:
        return orjson.dumps(describe(await self._read(request, stale_will_do=False), None))

    async def require_room(self, request: bytes) -> None:
        """For a filter that is being created."""
        key, _, revision = TARGET.unpack(request)
        await self._catalogue.reach(revision)
        self._require_loaded()
        if key not in self._held and (record := self._catalogue.records.get(key)):
            self._allocate(record)

    def size_of(self, key: int) -> int:
        return self._held[key].core.charged_bytes if key in self._held else 0

    def size_bytes(self) -> int:
        if not 0 <= self.applied - self._size[0] < len(self._held):
            self._size = self.applied, sum(map(self.size_of, self._held))
        return self._size[1]

    async def apply(self, change: bytes, sequence: int) -> bytes | None:
        key, incarnation, revision = TARGET.unpack_from(change)
        await self._catalogue.reach(revision, seconds=None)
        held = self._held.get(key)
        if held is None or held.incarnation != incarnation:  # dropped or cleared since
            return None
        return await take_turns(self._insert(key, held, memoryview(change)[TARGET.size :]))

    async def load(self, open_blob: Callable[[str], BlobReader] | None) -> None:
        self._release(list(self._held))
        try:
            revision, saved = (
                orjson.loads(await open_blob("index").read()) if open_blob else (0, [])
            )
            for key, incarnation, size_bytes in saved:
                # Each time, since the catalogue may have begun to load anew.
                await self._catalogue.reach(revision, seconds=None)
                record = self._catalogue.records.get(key)
                if open_blob and record and record.incarnation == incarnation:
                    read = open_blob(str(key)).read
                    core = await receive_filter(read, size_bytes, self._budget, self._clock)
                    self._held[key] = _Held(core, incarnation)
            await self._catalogue.reach(revision, seconds=None)
            self._reconcile({*self._held, *self._catalogue.records})
        except BaseException:
            self._release(list(self._held))
            raise

    def begin_saving(self) -> Saver:
        exports = [(key, each.incarnation, Export(each.core)) for key, each in self._held.items()]

        async def save(blobs: BlobWriter) -> None:
            saved = []
            for key, incarnation, export in exports:
                # If it was cleared or dropped meanwhile, the catalogue says so by the end.
                with suppress(FilterChangedError):
                    await blobs.write(str(key), export)
                    saved.append((key, incarnation, export.size_bytes))
            self._require_loaded()
            await blobs.write("index", [orjson.dumps([self._catalogue.revision, saved])])

        return save

    def _clock(self) -> float:
        return self.time

    async def _read(self, request: bytes, stale_will_do: bool) -> Core:
        key, incarnation, revision = TARGET.unpack_from(request)
        await self._catalogue.reach(revision)
        await self.catch_up(stale_will_do)
        held = self._held.get(key)
        if held is None or held.incarnation != incarnation:
            raise _changed()
        return held.core

    def _insert(self, key: int, held: _Held, digests: memoryview) -> Steps[bytes | None]:
        steps = held.core.insert(digests)
        while self._held.get(key) is held:
            try:
                next(steps)
            except StopIteration as stop:
                return bytes([held.core.over_capacity]) + bytes(stop.value)
            yield
        return None

    def _follow_catalogue(self, keys: Iterable[int]) -> None:
        if not self.is_loaded:
            return
        # After a failure it goes back to its snapshot. Filters that are newer would seem dropped,
        # and come back empty.
        problem = self._catalogue.problem
        if problem is None:
            try:
                self._reconcile(keys)
            except OverBudgetError as error:
                problem = error
        if problem:
            self.break_down(problem)
            self._release(list(self._held))

    def _reconcile(self, keys: Iterable[int]) -> None:
        """Hold exactly what the catalogue has of these. A filter that is new to us is empty."""
        records = {key: self._catalogue.records.get(key) for key in keys}
        self._release(
            key
            for key, record in records.items()
            if key in self._held
            and not (record and record.incarnation == self._held[key].incarnation)
        )
        for record in records.values():
            if record and record.name and record.id not in self._held:
                self._allocate(record)

    def _allocate(self, record: Record) -> None:
        self._budget.require(record.shard.charged_bytes)
        core = Core.allocate(record.shard, self._budget, self._clock)
        self._held[record.id] = _Held(core, record.incarnation)

    def _release(self, keys: Iterable[int]) -> None:
        for key in keys:
            finish(self._held.pop(key).core.release())


def _changed() -> FilterChangedError:
    return FilterChangedError("the filter was cleared or dropped meanwhile")
