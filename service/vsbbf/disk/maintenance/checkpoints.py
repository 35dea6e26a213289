"""Takes a checkpoint, which replaces the older part of the log with snapshots.

A checkpoint promises that a crash at any moment leaves one manifest with all that it needs, and
that inserts go on meanwhile. It has five steps, in this order:

1. The log goes on in a new segment, and the catalogue is noted as it was at that point.
2. Every filter that has changed is written to a snapshot, from its live bits. A snapshot may
   thus hold some later inserts too. That is harmless, since an insert can be repeated.
   A filter that is cleared or shrunk meanwhile is written again, and this time its writers wait.
   An exact filter only writes its buffers to a run.
3. The log is synced, so that no snapshot is ahead of it.
4. The manifest is replaced by one that points to these snapshots and to the new segment.
5. Only then are the older segments and snapshots deleted.

If step 4 fails midway, either manifest may be the one that lasts. Then nothing is deleted, and the
log halts. scheduler.py decides when a checkpoint is taken.
"""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NamedTuple

from vsbbf.disk.directory import Directory, SyncError
from vsbbf.disk.exact.exact_filter import exact_filter_of
from vsbbf.disk.exact.run_files import RunFiles
from vsbbf.disk.format.catalogue import Catalogue, FilterBase
from vsbbf.disk.format.manifest import Manifest, read_manifest
from vsbbf.disk.format.records import RecordKind, Segment, WalRecord
from vsbbf.disk.snapshots import write_snapshot
from vsbbf.disk.threads import in_thread, remove, remove_later
from vsbbf.disk.wal.log import Wal
from vsbbf.errors import FilterChangedError
from vsbbf.filter.format.stream import Export
from vsbbf.scheduling.waiting import run_to_its_end
from vsbbf.store.entry import Entry
from vsbbf.store.locks import NameLocks


def dirty_bytes(entry: Entry, catalogue: Catalogue) -> int:
    """Return how much a checkpoint would write for a filter, which is 0 if it needs no log."""
    if entry.core:
        base = catalogue.bases[entry.id]
        is_dirty = base.header is not None or entry.last_record_number > base.number
        return entry.core.charged_bytes if is_dirty else 0
    return exact.unsaved_bytes if (exact := exact_filter_of(entry)) else 0


class _SegmentStart(NamedTuple):
    """Records how things stood when a segment began."""

    segment: Segment
    catalogue: Catalogue
    replay_cost: int


class Checkpoints:
    """Takes checkpoints, and keeps the catalogue that says which files are still needed."""

    def __init__(
        self,
        directory: Directory,
        wal: Wal,
        catalogue: Catalogue,
        entries: dict[int, Entry],
        locks: NameLocks,
        require_applied: Callable[[str], None],
        run_files: RunFiles,
    ) -> None:
        self.catalogue = catalogue
        """This is the catalogue as a recovery would find it, at the last record that is on disk."""
        self.retired_cost = 0
        """This is the replay cost of the records that have been deleted."""
        self._directory, self._wal, self._run_files = directory, wal, run_files
        self._entries, self._locks, self._require_applied = entries, locks, require_applied
        self._segment_start: _SegmentStart | None = None
        self.manifest_allows_exact = False
        self._has_exact = any(base.exact for base in catalogue.bases.values())
        """This is set if there has been an exact filter since the start."""
        self._replacing_manifest = asyncio.Lock()

    def dirty_entries(self) -> dict[Entry, int]:
        """Return the filters that a checkpoint would write, each with the size of that."""
        sizes = ((entry, dirty_bytes(entry, self.catalogue)) for entry in self._entries.values())
        return {entry: size_bytes for entry, size_bytes in sizes if size_bytes}

    def apply_record(self, record: WalRecord) -> None:
        """Apply a record about the catalogue, now that it is on disk."""
        self._run_files.discard(self._forget(self.catalogue.apply(record)))

    async def take(self, new_segment: bool = True) -> None:
        """Take a checkpoint. A start after damage has its new segment, and skips steps 1 and 3."""
        # A retry keeps the segment that the first attempt began, or each would add a file.
        if new_segment and self._segment_start is None:
            await self._wal.propose(
                RecordKind.NEXT_SEGMENT, on_durable=self._note_segment_start, may_use_reserve=True
            )
        segment, catalogue, replay_cost = self._segment_start or self._describe_segment_start()
        manifest = Manifest(segment, Catalogue(catalogue.ids, {}, catalogue.metadata))
        written: list[tuple[int, FilterBase]] = []
        try:
            for filter_id in manifest.catalogue.ids.values():
                # A filter that has been dropped since is left out: the log says so anyway.
                if base := await self._save(filter_id):
                    manifest.catalogue.bases[filter_id] = base
                    if base != self.catalogue.bases.get(filter_id):
                        written.append((filter_id, base))
            if new_segment:  # the snapshots must not be ahead of the log
                await self._wal.sync()
        except BaseException:
            remove_later(self._forget(written))
            raise
        try:
            async with self._replacing_manifest:
                await self._write_manifest(manifest)
        except OSError as error:
            if not isinstance(error, SyncError | TimeoutError):
                remove_later(self._forget(written))
            raise

        self._segment_start, self.retired_cost = None, replay_cost
        unneeded = []
        for filter_id, base in written:
            alive = filter_id in self._entries
            unneeded += self.catalogue.rebase(filter_id, base) if alive else [(filter_id, base)]
        await in_thread(remove, self._forget(unneeded))
        await in_thread(self._remove_segments_before, segment.serial)

    async def allow_exact(self) -> None:
        """Raise the manifest's version before the log gets an exact filter.

        An earlier release then asks for an upgrade, where it would take the records for damage.
        """
        if not (self._has_exact and self.manifest_allows_exact):
            # If this were cancelled, its thread could go on and replace a later manifest.
            await run_to_its_end(self._raise_version())

    async def _raise_version(self) -> None:
        async with self._replacing_manifest:
            self._has_exact = True
            if not self.manifest_allows_exact:
                found = await in_thread(read_manifest, self._directory.manifest_paths)
                await self._write_manifest(found.manifest)

    async def _write_manifest(self, manifest: Manifest) -> None:
        try:
            await in_thread(self._directory.write_manifest, manifest, self._has_exact)
        except (SyncError, TimeoutError) as error:  # either manifest may be the one that lasts
            self._wal.halt(f"{self._directory.manifest_path} is in doubt ({error.strerror})")
            raise
        self.manifest_allows_exact = self._has_exact

    def _describe_segment_start(self) -> _SegmentStart:
        return _SegmentStart(self._wal.segment, self.catalogue.copy(), self._wal.replay_cost)

    def _note_segment_start(self, _: WalRecord) -> None:
        self._segment_start = self._describe_segment_start()

    def _remove_segments_before(self, serial: int) -> None:
        remove(self._directory.segment_path(i) for i in self._directory.segments() if i < serial)

    async def _save(self, filter_id: int) -> FilterBase | None:
        """Snapshot a filter if it needs that. Return its base, or None if it is gone."""
        exclusive = False
        while entry := self._entries.get(filter_id):
            if not dirty_bytes(entry, self.catalogue):
                return self.catalogue.bases[filter_id]
            if exact := exact_filter_of(entry):
                await exact.flush()  # This puts its new base into the catalogue.
                return self.catalogue.bases.get(filter_id)
            name = entry.name
            async with AsyncExitStack() as stack:
                await stack.enter_async_context(self._locks.hold(name))
                if entry.name != name or filter_id not in self._entries:
                    continue
                self._require_applied(name)
                assert entry.core
                export, number = Export(entry.core), self._wal.next_number()
                if not exclusive:
                    await stack.aclose()
                path = self._directory.snapshot_path(filter_id, number)
                try:
                    return FilterBase(number, await write_snapshot(path, export))
                except FilterChangedError:
                    exclusive = True  # cleared or shrunk meanwhile: this time, writers wait
        return None

    def _forget(self, bases: Iterable[tuple[int, FilterBase]]) -> list[Path]:
        """Forget the filters that are gone, and return the files that only these bases have."""
        paths = []
        for filter_id, base in bases:
            if (current := self.catalogue.bases.get(filter_id)) is None:
                self._entries.pop(filter_id, None)
            kept = self._directory.files_of(filter_id, current) if current and current.exact else []
            paths += [
                path for path in self._directory.files_of(filter_id, base) if path not in kept
            ]
        return paths
