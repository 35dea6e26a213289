"""Gets space back on a full disk, with nothing but the reserve to work in.

A drop or a clear deletes its filter's snapshot at once, but its inserts stay in the log. So the
log is compacted. Then each filter that is smaller than its records and its old snapshot together
is written anew, which lets the log be compacted further.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from mmap import PAGESIZE

from vsbbf.disk.directory import Directory
from vsbbf.disk.format.catalogue import FilterBase
from vsbbf.disk.format.records import RecordKind
from vsbbf.disk.maintenance.checkpoints import Checkpoints
from vsbbf.disk.maintenance.compaction import DamagedSegmentError, compact_segment, measure_segment
from vsbbf.disk.space_reserve import SpaceReserve, is_out_of_space
from vsbbf.disk.threads import in_thread, wait_for_threads
from vsbbf.disk.wal.log import Wal
from vsbbf.errors import StorageError
from vsbbf.store.entry import Entry

_DELETING_SECONDS = 5.0

_logger = logging.getLogger("vsbbf")


class Reclaimer:
    """Compacts the log and rewrites snapshots, for as long as that frees space."""

    def __init__(
        self,
        directory: Directory,
        wal: Wal,
        reserve: SpaceReserve,
        checkpoints: Checkpoints,
        save: Callable[[Entry], Awaitable[None]],
    ) -> None:
        """`save` must give one filter a new snapshot, under its lock."""
        self._directory, self._wal, self._reserve = directory, wal, reserve
        self._checkpoints, self._save = checkpoints, save

    async def run(self) -> None:
        while await self._save_smaller(await self._compact()):
            pass

    async def _compact(self) -> Counter[int]:
        """Compact the closed segments, and return the bytes of them that each filter needs."""
        directory, checkpoints = self._directory, self._checkpoints
        await wait_for_threads(_DELETING_SECONDS)  # replaced snapshots are deleted in threads
        open_path = directory.segment_path(self._wal.segment.serial)
        if (await in_thread(open_path.stat)).st_size > PAGESIZE:
            await self._wal.propose(RecordKind.NEXT_SEGMENT, may_use_reserve=True)
        current, catalogue = self._wal.segment, checkpoints.catalogue.copy()
        usages = []
        for serial in await in_thread(directory.segments):
            if serial < current.serial:
                segment = current._replace(serial=serial)
                try:
                    usages.append(await in_thread(measure_segment, directory, segment, catalogue))
                except DamagedSegmentError as error:
                    _logger.error("%s, so that segment is not compacted", error)
        # Each one that is compacted leaves more room for the next.
        for usage in sorted(usages, key=lambda each: each.needed_bytes.total()):
            if usage.unneeded_bytes >= PAGESIZE:
                try:
                    async with self._reserve.lending(usage.needed_bytes.total()):
                        await in_thread(compact_segment, directory, usage, catalogue)
                except OSError as error:
                    if not is_out_of_space(error):
                        raise
                    break
                checkpoints.retired_cost += usage.unneeded_cost
        return sum((usage.needed_bytes for usage in usages), Counter())

    async def _save_smaller(self, logged_bytes: Counter[int]) -> bool:
        """Snapshot the filters for which that frees space, and return whether there were any."""
        dirty = self._checkpoints.dirty_entries()
        bases = {entry.id: self._checkpoints.catalogue.bases[entry.id] for entry in dirty}
        snapshot_bytes, saved = await in_thread(self._snapshot_sizes, bases), False
        for entry in dirty:
            taken_bytes = logged_bytes[entry.id] + snapshot_bytes[entry.id]
            if entry.core and entry.core.charged_bytes + PAGESIZE < taken_bytes:
                with suppress(StorageError):  # it does not fit, and a smaller one may
                    await self._save(entry)
                    saved = True
            await asyncio.sleep(0)
        return saved

    def _snapshot_sizes(self, bases: dict[int, FilterBase]) -> Counter[int]:
        sizes = Counter[int]()
        for filter_id, base in bases.items():
            with suppress(FileNotFoundError):
                path = self._directory.snapshot_path(filter_id, base.number)
                sizes[filter_id] = path.stat().st_size
        return sizes
