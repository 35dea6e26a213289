"""Gets what is left of each filter out of a damaged data directory, as filter files.

A recovery refuses a filter that may have lost a key. This goes on instead, and says what may be
missing. Wherever it has the choice it errs toward "present": a damaged part of a snapshot becomes
all ones, and the keys of a damaged record are inserted as they are. One filter is in memory at a
time, and the directory is only read.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from urllib.parse import quote

from vsbbf.disk.directory import Directory
from vsbbf.disk.format.catalogue import Catalogue, FilterBase
from vsbbf.disk.format.manifest import FoundManifest, Manifest
from vsbbf.disk.format.payloads import MALFORMED, decode_change
from vsbbf.disk.format.records import (
    FIRST_CHANGE,
    HEAD_BYTES,
    BadBytes,
    FlippedBit,
    RecordKind,
    Segment,
    WalRecord,
)
from vsbbf.disk.recovery.damaged_snapshots import SalvagedSnapshot, read_damaged_snapshot
from vsbbf.disk.recovery.layer_outline import LayerOutline
from vsbbf.disk.recovery.salvaging_runs import RunSalvage
from vsbbf.disk.recovery.scan import DirectoryScan
from vsbbf.errors import InvalidFileError
from vsbbf.filesystem import write_file
from vsbbf.filter.apply_change import apply
from vsbbf.filter.changes import Counted, Inserted
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import decode_header, header_of
from vsbbf.filter.format.stream import Export, add_layers
from vsbbf.filter.sizing.plan import make_plan
from vsbbf.filter.spec import parse_spec
from vsbbf.filter.stats import describe
from vsbbf.kernel.buffers import DIGEST_BYTES
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.steps import finish

_MAX_NAME_CHARACTERS = 100
_NEW_FILTER_ERROR_RATE = 0.001

_Place = tuple[Segment, int]


@dataclass(slots=True)
class Salvaged:
    """Reports what became of one filter."""

    filter_id: int
    name: str | None
    """The name is None if no intact record gives the filter one."""
    path: Path | None = None
    """The path is None if nothing is left of the filter."""
    losses: list[str] = field(default_factory=list)
    """This says which keys may be missing. If it is empty, none is."""
    remarks: list[str] = field(default_factory=list)


def manifest_from_nothing(directory: Directory) -> FoundManifest:
    """Return a manifest without filters, under which the log can still be read."""
    segment = Segment(0, min(directory.segments(), default=1))
    with suppress(OSError), directory.segment_path(segment.serial).open("rb") as file:
        if len(head := file.read(HEAD_BYTES)) == HEAD_BYTES:
            segment = segment.salted_like(head)
    return FoundManifest(Manifest(segment, Catalogue()), b"", {}, [])


class Salvage:
    """Rebuilds each filter from whatever a damaged directory still has of it."""

    def __init__(self, scan: DirectoryScan, budget: Budget) -> None:
        """Index the records and snapshots of a scan that `verify` has run."""
        self._scan, self._directory, self._budget = scan, scan.directory, budget
        self._has_gap = scan.may_affect_any_filter or not scan.found_manifest.data
        self._repaired = {(at, offset): record for at, offset, record in scan.repaired_records}
        self._snapshots: dict[int, list[int]] = defaultdict(list)
        for filter_id, number in self._directory.snapshots():
            self._snapshots[filter_id].append(number)
        self._runs: dict[int, list[int]] = defaultdict(list)
        for filter_id, number in self._directory.runs():
            self._runs[filter_id].append(number)
        self._places: dict[int, list[_Place]] = defaultdict(list)
        for segment, offset, found in scan.scan_again():
            if isinstance(found, FlippedBit) or not found.filter_id:
                continue
            if isinstance(found, BadBytes) or found.kind >= FIRST_CHANGE:
                self._places[found.filter_id].append((segment, offset))

    def write_all(self, folder: Path) -> Iterator[Salvaged]:
        names = {filter_id: name for name, filter_id in self._scan.catalogue.ids.items()}
        bases = self._scan.nameless_bases | self._scan.catalogue.bases
        # Only a gap can explain files or records of a filter that has no name.
        nameless = {*self._snapshots, *self._runs, *self._places} if self._has_gap else set()
        for filter_id in sorted({*names, *nameless - self._scan.dropped_ids}):
            result = Salvaged(filter_id, names.get(filter_id))
            stem = quote(result.name or "unnamed", safe="")[:_MAX_NAME_CHARACTERS]
            path = folder / f"{filter_id}-{stem}.vsbbf"
            base = bases.get(filter_id, FilterBase(0))
            if base.exact or filter_id in self._runs:
                self._write_exact(result, base, path)
            elif core := self._rebuild(result, base):
                write_file(path, Export(core))
                result.path = path
                finish(core.release())
            yield result

    def _write_exact(self, result: Salvaged, base: FilterBase, path: Path) -> None:
        records = (each for each in self._records(result.filter_id) if each[0].number > base.number)
        remains = RunSalvage(
            self._directory,
            result.filter_id,
            base.exact,
            records,
            self._runs.get(result.filter_id, []),
            self._has_gap,
        )
        if (keys := remains.count_keys()) or not remains.losses:
            write_file(path, remains.chunks(keys))
            result.path = path
        result.remarks = list(dict.fromkeys(remains.remarks))
        result.losses = list(dict.fromkeys([*remains.losses, *self._losses_of_the_log(result)]))

    def _losses_of_the_log(self, result: Salvaged) -> list[str]:
        if self._has_gap:
            return ["whatever a lost part of the log held for it"]
        if result.filter_id in self._scan.set_aside_before:
            return ["the keys that were in the log when a start set it aside"]
        return []

    def _rebuild(self, result: Salvaged, base: FilterBase) -> Core | None:
        core, number = self._load_base(result, base)
        if core is None:
            return self._from_log_alone(result)
        damaged_keys = 0
        for record, intact in self._records(result.filter_id):
            if record.number <= number:
                continue
            if _replay(core, record, intact) and intact:
                continue
            if record.kind == RecordKind.INSERTED:
                damaged_keys += len(record.payload) // DIGEST_BYTES
            elif record.kind != RecordKind.COUNTED:
                result.losses.append("keys that came after a change to its layers, which is lost")
        if damaged_keys:
            result.losses.append(f"some of the {damaged_keys:,} keys in its damaged records")
        result.losses += self._losses_of_the_log(result)
        for generation in core.generations:
            generation.count = min(generation.count, sum(each.count for each in generation.layers))
        if base.damage:
            error_rate = describe(core, None).estimated_error_rate
            result.remarks.append(f"its false positive rate is now {error_rate:.3g}")
        result.losses = list(dict.fromkeys(result.losses))
        return core

    def _load_base(self, result: Salvaged, base: FilterBase) -> tuple[Core | None, int]:
        """Return the best start that there is for the filter, and the record number that it has."""
        # The record of a later merge or import may be what is lost.
        later = [each for each in self._snapshots[result.filter_id] if each > base.number]
        for number in reversed(later if self._has_gap else []):
            if snapshot := self._read_snapshot(result.filter_id, number, None):
                if snapshot.is_intact:
                    return snapshot.core, number
                finish(snapshot.core.release())
        if base.header is not None:
            with suppress(InvalidFileError):
                header = decode_header(base.header)
                add_layers(core := Core(header.plan, self._budget, steady_time), header, None)
                return core, base.number
        number, checksum = (base.number, base.checksum) if base.number else (max([0, *later]), None)
        if (snapshot := self._read_snapshot(result.filter_id, number, checksum)) is None:
            return None, 0
        if snapshot.filled_bytes:
            result.remarks.append(
                f"{snapshot.filled_bytes:,} damaged bytes of its snapshot were set to all ones"
            )
        if snapshot.unchecked_bytes:
            result.losses.append("keys in its snapshot, whose checksums are cut off")
        return snapshot.core, number

    def _read_snapshot(
        self, filter_id: int, number: int, checksum: int | None
    ) -> SalvagedSnapshot | None:
        with suppress(OSError, InvalidFileError):
            path = self._directory.snapshot_path(filter_id, number)
            return read_damaged_snapshot(path, checksum, self._budget)
        return None

    def _from_log_alone(self, result: Salvaged) -> Core | None:
        def batches() -> Iterator[bytes]:
            for record, _ in self._records(result.filter_id):
                if record.kind == RecordKind.INSERTED and len(record.payload) % DIGEST_BYTES == 2:
                    yield record.payload[2:]

        if not (keys := sum(map(len, batches())) // DIGEST_BYTES):
            result.losses.append("all its keys")
            return None
        spec = parse_spec(
            self._budget.total_bytes, capacity=keys, error_rate=_NEW_FILTER_ERROR_RATE
        )
        core = Core.allocate(make_plan(spec), self._budget, steady_time)
        for digests in batches():
            finish(core.insert(digests))
        result.losses.append(f"all but the {keys:,} keys that the log still has")
        result.remarks.append("its spec is lost, so this is a new filter without a window")
        return core

    def _records(self, filter_id: int) -> Iterator[tuple[WalRecord, bool]]:
        """Yield the filter's changes in the order of the log, each with whether it is intact."""
        for segment, places in groupby(self._places[filter_id], itemgetter(0)):
            with self._directory.segment_path(segment.serial).open("rb") as file:
                for _, offset in places:
                    repaired = self._repaired.get((segment, offset))
                    record, intact = (repaired, True) if repaired else segment.read(file, offset)
                    if record:
                        yield record, intact


def _replay(core: Core, record: WalRecord, intact: bool) -> bool:
    """Make as much of a change as the filter allows, and return whether that was all of it."""
    try:
        change = decode_change(record.kind, record.payload)
        if isinstance(change, Inserted):
            slot = change.slot % core.plan.slots
            layer = min(change.layer, len(core.generations[slot].layers) - 1)
            finish(apply(core, Inserted(slot, layer, change.digests)))
            return (slot, layer) == (change.slot, change.layer)
        if intact:
            if not isinstance(change, Counted):
                LayerOutline(header_of(core)).apply(change)
            finish(apply(core, change))
    except MALFORMED:
        return False
    return intact
