"""Saves a shard's parts to a snapshot, and loads them from one.

The root blob is an index of the parts, each of which is a filter file in a blob of its own. A part
that has not changed keeps its blob from one snapshot to the next, and an untouched one has none.
"""

from typing import NamedTuple

import orjson

from vsbbf.cluster.catalogue_replica import CatalogueReplica
from vsbbf.cluster.jetstream.connection import MESSAGE_BYTES
from vsbbf.cluster.replication.position import DataMissingError
from vsbbf.cluster.replication.snapshots import Blob, ChunkCounts, Pointer, Snapshots
from vsbbf.cluster.shard.part import FilterPart
from vsbbf.cluster.shard.parts import ShardParts
from vsbbf.errors import ClusterUnavailableError, FilterChangedError, InvalidFileError
from vsbbf.filter.format.stream import Export, read_filter
from vsbbf.store.contents.building import feed_reader

_ROOT = "index"
_INDEX_BYTES_PER_PART = 48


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


class _Unsaved(NamedTuple):
    """Holds a part that a snapshot is to write, with its file as of the snapshot's position."""

    filter_id: int
    part: FilterPart
    export: Export


class ShardStorage:
    """Reads and writes one shard's snapshots."""

    def __init__(
        self, snapshots: Snapshots, catalogue: CatalogueReplica, parts: ShardParts
    ) -> None:
        self.bytes_to_load = 0
        """This is the size of the parts that the last load had to fetch."""
        self._snapshots, self._catalogue, self._parts = snapshots, catalogue, parts
        self._cached_id, self._cached = "", ShardIndex(0, {})

    @property
    def loaded_bytes(self) -> int:
        return min(self._snapshots.read_bytes, self.bytes_to_load)

    async def load(self, pointer: Pointer) -> None:
        """Hold exactly the snapshot's parts, but for those of filters that are gone."""
        index, parts = await self._index(pointer), self._parts
        # What an earlier attempt has loaded, or this node has saved, need not be fetched again.
        parts.release(
            filter_id
            for filter_id, part in parts.by_id.items()
            if part.is_changed
            or not (saved := index.parts.get(filter_id))
            or saved.blob != part.blob
        )
        missing = {key: saved for key, saved in index.parts.items() if key not in parts.by_id}
        parts.time, self._snapshots.read_bytes = pointer.time, 0
        self.bytes_to_load = sum(each.size_bytes for each in missing.values())
        for filter_id, saved in missing.items():
            # Each time, since the catalogue may have begun to load anew.
            await self._catalogue.reach(index.revision, is_exact=bool(pointer.facts))
            await self._load_part(filter_id, saved)
        await self._catalogue.reach(index.revision, is_exact=bool(pointer.facts))
        for part in parts.by_id.values():
            part.touched_at = pointer.sequence
        parts.release_gone(parts.by_id)

    def snapshot_bytes(self, since: int) -> int:
        parts = self._parts.by_id.values()
        return _INDEX_BYTES_PER_PART * len(parts) + sum(
            part.core.charged_bytes
            for part in parts
            if part.touched_at > since and (part.is_changed or not part.blob)
        )

    async def used_blobs(self, pointer: Pointer) -> ChunkCounts:
        """Return the root blob, and those of the parts whose filters still need them."""
        parts = (await self._index(pointer)).parts
        used = {
            part.blob.key: part.chunks
            for filter_id, part in parts.items()
            if not self._catalogue.state.is_gone(filter_id, part.incarnation)
        }
        return used | {pointer.root(_ROOT).key: 1} if pointer.id else used

    async def reusable(self, base: Pointer, stored: ChunkCounts) -> dict[int, SavedPart]:
        """Return the parts of a snapshot that JetStream still has whole."""
        if base.root(_ROOT).key not in stored:
            return {}
        parts = (await self._index(base)).parts
        return {
            filter_id: part
            for filter_id, part in parts.items()
            if stored.get(part.blob.key, 0) >= part.chunks
        }

    def begin_saving(
        self, reusable: dict[int, SavedPart], since: int
    ) -> tuple[dict[int, SavedPart], list[_Unsaved]]:
        """Sort the parts into those that the snapshot at `since` has, and those to be written."""
        kept, unsaved = {}, []
        for filter_id, part in self._parts.by_id.items():
            old = reusable.get(filter_id)
            if old and old.incarnation == part.incarnation and part.is_in(old.blob, since):
                kept[filter_id] = old
            elif part.touched_at:
                unsaved.append(_Unsaved(filter_id, part, Export(part.core)))
                part.blob, part.is_changed = None, False
        return kept, unsaved

    async def finish_saving(
        self,
        saved: dict[int, SavedPart],
        unsaved: list[_Unsaved],
        base: Pointer,
        stored: ChunkCounts,
        blob_id: str,
    ) -> Blob:
        """Write the parts and add them to `saved`. Return the root blob that lists them all."""
        for filter_id, part, export in unsaved:
            try:
                part.blob = await self._snapshots.write(blob_id, str(filter_id), export)
                saved[filter_id] = SavedPart(part.incarnation, export.size_bytes, part.blob)
            except FilterChangedError:
                if not self._catalogue.state.is_gone(filter_id, part.incarnation):
                    raise ClusterUnavailableError("the shard was loaded anew meanwhile") from None
        if (root := base.root(_ROOT)).key in stored and (await self._index(base)).parts == saved:
            return root
        return await self._write_index(blob_id, saved)

    async def _load_part(self, filter_id: int, saved: SavedPart) -> None:
        if not self._catalogue.still_has(filter_id, saved.incarnation):
            return
        try:
            reader = read_filter(saved.size_bytes, self._parts.budget, self._parts.clock)
            core = await feed_reader(reader, self._snapshots.open(saved.blob).read)
        except InvalidFileError as error:
            raise DataMissingError(f"its snapshot is damaged ({error})") from None
        except DataMissingError:
            await self._catalogue.catch_up()  # It may have been dropped just now.
            if self._catalogue.still_has(filter_id, saved.incarnation):
                raise
        else:
            self._parts.by_id[filter_id] = FilterPart(core, saved.incarnation, saved.blob)

    async def _index(self, pointer: Pointer) -> ShardIndex:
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

    async def _write_index(self, blob_id: str, parts: dict[int, SavedPart]) -> Blob:
        rows = [
            [filter_id, part.incarnation, part.size_bytes, part.blob.id, part.blob.first_chunk]
            for filter_id, part in parts.items()
        ]
        index = ShardIndex(self._catalogue.state.revision, parts)
        root = await self._snapshots.write(blob_id, _ROOT, [orjson.dumps([index.revision, rows])])
        self._cached_id, self._cached = blob_id, index
        return root
