"""Saves a shard's parts to a snapshot, and loads them from one.

The root blob is an index of the parts, each of which is a filter file in a blob of its own. A part
that has not changed keeps its blob from one snapshot to the next, and an untouched one has none.
"""

from typing import NamedTuple

import orjson

from vsbbf.cluster.catalogue import ClusterCatalogue
from vsbbf.cluster.jetstream.connection import MESSAGE_BYTES
from vsbbf.cluster.replication.snapshots import Blob, ChunkCounts, Pointer, Snapshots
from vsbbf.cluster.shard.part import FilterPart
from vsbbf.errors import ClusterUnavailableError, FilterChangedError
from vsbbf.filter.format.stream import Export

_ROOT = "index"
INDEX_BYTES_PER_PART = 48


class SavedPart(NamedTuple):
    """This is what an index says of one part."""

    incarnation: int
    size_bytes: int
    blob: Blob

    @property
    def chunks(self) -> int:
        return self.size_bytes // MESSAGE_BYTES + 1


class ShardIndex(NamedTuple):
    """Lists the parts of a snapshot by their filters' ids."""

    revision: int
    """A filter that the index omits is empty, or was dropped or cleared by this revision."""
    parts: dict[int, SavedPart]


class ShardStorage:
    """Reads and writes one shard's snapshots."""

    def __init__(self, snapshots: Snapshots, catalogue: ClusterCatalogue) -> None:
        self._snapshots, self._catalogue = snapshots, catalogue
        self._cached_id, self._cached = "", ShardIndex(0, {})

    async def index(self, pointer: Pointer) -> ShardIndex:
        if not pointer.id:
            return ShardIndex(0, {})
        if pointer.id != self._cached_id:
            revision, rows = orjson.loads(await self._snapshots.open(pointer.root(_ROOT)).read())
            parts = {}
            for filter_id, incarnation, size_bytes, *place in rows:
                # In the first format, every blob is the snapshot's own.
                blob_id, first_chunk = place or (pointer.id, pointer.first_chunk)
                blob = Blob(blob_id, str(filter_id), first_chunk)
                parts[filter_id] = SavedPart(incarnation, size_bytes, blob)
            self._cached_id, self._cached = pointer.id, ShardIndex(revision, parts)
        return self._cached._replace(revision=max(self._cached.revision, pointer.facts or 0))

    async def used_blobs(self, pointer: Pointer) -> ChunkCounts:
        """Return the root blob, and those of the parts whose filters still need them."""
        parts = (await self.index(pointer)).parts
        used = {
            part.blob.key: part.chunks
            for filter_id, part in parts.items()
            if not self._catalogue.is_gone(filter_id, part.incarnation)
        }
        return used | {pointer.root(_ROOT).key: 1} if pointer.id else used

    async def reusable(self, base: Pointer, stored: ChunkCounts) -> dict[int, SavedPart]:
        """Return the parts of a snapshot that JetStream still has whole."""
        if base.root(_ROOT).key not in stored:
            return {}
        parts = (await self.index(base)).parts
        return {
            filter_id: part
            for filter_id, part in parts.items()
            if stored.get(part.blob.key, 0) >= part.chunks
        }

    async def write_part(
        self, blob_id: str, filter_id: int, part: FilterPart, export: Export
    ) -> SavedPart | None:
        """Write a part's file, or return None if its filter is dropped or cleared meanwhile."""
        try:
            blob = await self._snapshots.write(blob_id, str(filter_id), export)
        except FilterChangedError:
            if self._catalogue.is_gone(filter_id, part.incarnation):
                return None
            raise ClusterUnavailableError("the shard was loaded anew meanwhile") from None
        return SavedPart(part.incarnation, export.size_bytes, blob)

    async def write_index(
        self, blob_id: str, parts: dict[int, SavedPart], base: Pointer, stored: ChunkCounts
    ) -> Blob:
        """Return the root blob that lists these parts, which is the base's if that does."""
        if (root := base.root(_ROOT)).key in stored and (await self.index(base)).parts == parts:
            return root
        rows = [
            [filter_id, part.incarnation, part.size_bytes, part.blob.id, part.blob.first_chunk]
            for filter_id, part in parts.items()
        ]
        index = ShardIndex(self._catalogue.revision, parts)
        root = await self._snapshots.write(blob_id, _ROOT, [orjson.dumps([index.revision, rows])])
        self._cached_id, self._cached = blob_id, index
        return root
