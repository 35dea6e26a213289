"""Putting a data directory in order after a recovery, before anything new is written to it.

Nothing that is damaged is deleted: it is kept under `damaged/`. Everything here blocks on the disk.
"""

import logging
import os
from pathlib import Path

from vsbbf.disk.recovery.scan import Survey
from vsbbf.disk.reserve import is_out_of_space
from vsbbf.disk.threads import remove
from vsbbf.filesystem import replace_file, sync_file, sync_path

_log = logging.getLogger("vsbbf")


def keep_damaged_files(survey: Survey) -> list[Path]:
    """Keep all that a salvage could use, and return the snapshots among it, to be deleted."""
    directory, bases, sound_ids = survey.directory, survey.catalogue.bases, survey.sound_ids()
    paths = list(survey.found_manifest.damaged)
    if survey.damage:
        paths = [directory.mark_path, *map(directory.segment_path, directory.segments())]
        sound = set(sound_ids)
        snapshots = [
            directory.snapshot_path(filter_id, number)
            for filter_id, number in directory.snapshots()
            if filter_id not in sound
        ]
    else:  # an earlier release left the snapshots of damaged filters where they were
        set_aside = (survey.snapshot_path(each) for each in bases if bases[each].damage)
        snapshots = list(filter(Path.exists, set_aside))
    if survey.damage or snapshots:
        paths = [*{*paths, *directory.manifest_paths}, *snapshots]
    if any(map(Path.exists, paths)):
        _log.warning("the damaged files are kept in %s", directory.keep_damaged(paths, sound_ids))
    return snapshots


def repair_directory(survey: Survey) -> None:
    """Bring a directory that has lost nothing to the state that the survey made of it."""
    directory, found = survey.directory, survey.found_manifest
    for repair in survey.repairs:
        _log.warning("%s. It is repaired, and nothing is lost", repair)
    for segment, offset, record in survey.repaired_records:
        with directory.segment_path(segment.serial).open("r+b") as file:
            os.pwrite(file.fileno(), b"".join(segment.encode_all([record], offset)), offset)
            sync_file(file.fileno())
    if survey.torn:
        _log.warning("%s, and are cut off", survey.torn)
    for serial in range(survey.first_segment.serial, survey.last_segment.serial + 1):
        sync_path(directory.segment_path(serial))  # a kill may have come before that

    # An outdated copy must not outlive the files that it points to.
    for path in found.outdated:
        try:
            replace_file(path, [found.data])
        except OSError as error:
            if not is_out_of_space(error):
                raise
            _log.warning("there is no room for %s: the next snapshot writes it", path)
            if path not in found.damaged:
                remove([path])
    sync_path(directory.path)
    directory.remove_all_but(survey.files())
