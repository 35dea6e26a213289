"""Puts a data directory in order after a recovery, before anything new is written to it.

Nothing that is damaged is deleted: it is kept under `damaged/`. Everything here blocks on the disk.
"""

import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from vsbbf.disk.format.records import Segment
from vsbbf.disk.maintenance.checkpoints import dirty_bytes
from vsbbf.disk.recovery.scan import DirectoryScan
from vsbbf.disk.space_reserve import SpaceReserve, is_out_of_space
from vsbbf.disk.threads import remove
from vsbbf.errors import Error
from vsbbf.filesystem import replace_file, sync_file, sync_path
from vsbbf.store.entry import Entry
from vsbbf.units import format_size

_logger = logging.getLogger("vsbbf")


class PreparedDirectory(NamedTuple):
    """Says where the log goes on, and which snapshots to delete once the manifest is past them."""

    segment: Segment
    offset: int
    damaged_snapshots: list[Path]


def prepare_directory(
    scan: DirectoryScan, reserve: SpaceReserve, entries: Iterable[Entry]
) -> PreparedDirectory:
    """Repair the damage that has lost no data, and keep a copy of whatever is damaged."""
    if scan.damage or scan.found_manifest.outdated:
        _make_room(scan, reserve, entries)
    damaged_snapshots = _keep_damaged_files(scan)
    if not scan.damage:
        _repair_directory(scan)
        return PreparedDirectory(scan.last_segment, scan.end, damaged_snapshots)
    # The old log stays as it is until the manifest has left it behind.
    serial = max([scan.last_segment.serial, scan.synced.serial, *scan.directory.segments()]) + 1
    return PreparedDirectory(scan.last_segment._replace(serial=serial), 0, damaged_snapshots)


def _make_room(scan: DirectoryScan, reserve: SpaceReserve, entries: Iterable[Entry]) -> None:
    """Borrow from the reserve if the disk is full. Leaving a damaged log takes a checkpoint."""
    needed_bytes = 2 * len(scan.found_manifest.data)
    if scan.damage:
        needed_bytes += sum(dirty_bytes(each, scan.catalogue) for each in entries)
    try:
        reserve.release(reserve.require_loan(needed_bytes))
    except OSError:
        if scan.damage:
            raise Error(
                f"setting the damaged filters aside needs {format_size(needed_bytes)} of free "
                f"space in {scan.directory.path}: make room, or move it to a larger disk"
            ) from None


def _keep_damaged_files(scan: DirectoryScan) -> list[Path]:
    """Keep all that a salvage could use, and return its snapshots and runs, to be deleted."""
    directory, bases, intact_ids = scan.directory, scan.catalogue.bases, scan.intact_ids()
    paths = list(scan.found_manifest.damaged)
    if scan.damage:
        paths = [directory.synced_path, *map(directory.segment_path, directory.segments())]
        intact = set(intact_ids)
        snapshots = [
            directory.snapshot_path(filter_id, number)
            for filter_id, number in directory.snapshots()
            if filter_id not in intact
        ]
        snapshots += [directory.run_path(*run) for run in directory.runs() if run[0] not in intact]
    else:  # an earlier release left the snapshots of damaged filters where they were
        set_aside = (directory.files_of(each, base) for each, base in bases.items() if base.damage)
        snapshots = [path for paths in set_aside for path in paths if path.exists()]
    if scan.damage or snapshots:
        paths = [*{*paths, *directory.manifest_paths}, *snapshots]
    if any(map(Path.exists, paths)):
        _logger.warning(
            "the damaged files are kept in %s", directory.keep_damaged(paths, intact_ids)
        )
    return snapshots


def _repair_directory(scan: DirectoryScan) -> None:
    """Write the scan's repairs to a directory that has lost nothing."""
    directory, found = scan.directory, scan.found_manifest
    for repair in scan.repairable_damage:
        _logger.warning("%s. It is repaired, and nothing is lost", repair)
    for segment, offset, record in scan.repaired_records:
        with directory.segment_path(segment.serial).open("r+b") as file:
            os.pwrite(file.fileno(), b"".join(segment.encode_all([record], offset)), offset)
            sync_file(file.fileno())
    if scan.torn:
        _logger.warning("%s, and are cut off", scan.torn)
    for serial in range(scan.first_segment.serial, scan.last_segment.serial + 1):
        sync_path(directory.segment_path(serial))  # a kill may have come before that

    # An outdated copy must not outlive the files that it points to.
    for path in found.outdated:
        try:
            replace_file(path, [found.data])
        except OSError as error:
            if not is_out_of_space(error):
                raise
            _logger.warning("there is no room for %s: the next snapshot writes it", path)
            if path not in found.damaged:
                remove([path])
    sync_path(directory.path)
    directory.remove_all_but(scan.files())
