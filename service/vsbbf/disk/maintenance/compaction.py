"""Rewrites a closed segment without the records that no recovery needs. This blocks on the disk.

A checkpoint needs room for every filter that has changed, and a full disk does not have it. This
needs room only for what is kept of one segment. The manifest stays as it is, and the old and the
new file are equally valid, so a crash at any moment is harmless.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from vsbbf.disk.directory import Directory
from vsbbf.disk.format.catalogue import Catalogue
from vsbbf.disk.format.records import SYNCED, BadBytes, RecordKind, Segment, WalRecord
from vsbbf.filesystem import replace_file, sync_path


class DamagedSegmentError(ValueError):
    """A segment has bad bytes, so it must not be rewritten."""


@dataclass(slots=True)
class SegmentUsage:
    """Says how much of a segment a recovery would still need."""

    segment: Segment
    needed_bytes: Counter[int] = field(default_factory=Counter)
    """The needed bytes are counted by filter id."""
    unneeded_bytes: int = 0
    unneeded_cost: int = 0


def measure_segment(directory: Directory, segment: Segment, catalogue: Catalogue) -> SegmentUsage:
    usage = SegmentUsage(segment)
    for record in _records(directory, segment):
        if catalogue.needs(record):
            usage.needed_bytes[record.filter_id] += record.size_bytes
        else:
            usage.unneeded_bytes += record.size_bytes
            usage.unneeded_cost += record.replay_cost if record.kind != RecordKind.SYNCED else 0
    return usage


def compact_segment(directory: Directory, usage: SegmentUsage, catalogue: Catalogue) -> None:
    def kept() -> Iterator[WalRecord]:
        for record in filter(catalogue.needs, _records(directory, usage.segment)):
            if record.kind == RecordKind.NEXT_SEGMENT:
                yield SYNCED  # so that later damage is not taken for a torn end
            yield record

    replace_file(directory.segment_path(usage.segment.serial), usage.segment.encode_all(kept(), 0))
    sync_path(directory.log_path)


def _records(directory: Directory, segment: Segment) -> Iterator[WalRecord]:
    path = directory.segment_path(segment.serial)
    with path.open("rb") as file:
        for offset, found in segment.scan(file):
            if isinstance(found, BadBytes):  # rewriting the segment would hide the loss
                raise DamagedSegmentError(f"{path}, offset {offset}: a record fails its checksum")
            if isinstance(found, WalRecord):
                yield found
