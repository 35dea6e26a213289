"""Reads a data directory without loading it, to learn what it holds, needs and has lost."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from vsbbf.disk.directory import CACHE_BYTES, Directory, cause_of, uncache
from vsbbf.disk.format.catalogue import FilterBase
from vsbbf.disk.format.manifest import FoundManifest, read_manifest
from vsbbf.disk.format.payloads import MALFORMED, decode_change
from vsbbf.disk.format.records import (
    FIRST_CHANGE,
    BadBytes,
    FlippedBit,
    RecordKind,
    Segment,
    SyncedPosition,
    WalRecord,
)
from vsbbf.disk.recovery.layer_outline import LayerOutline
from vsbbf.disk.snapshots import read_header
from vsbbf.filter.changes import Change
from vsbbf.filter.format.header import decode_header
from vsbbf.scheduling.steps import Steps


class DirectoryScan:
    """This is the first pass of a recovery. After `run`, its attributes hold what it found."""

    def __init__(self, directory: Directory, found: FoundManifest | None = None) -> None:
        """Read the directory's manifest, unless `found` stands in for it."""
        self.directory = directory
        self.found_manifest = found = found or read_manifest(directory.manifest_paths)
        self.first_segment, self.catalogue = found.manifest
        self.last_segment = self.first_segment
        self.end = 0
        """The last segment's intact records end at this offset."""
        self.last_number = max((base.number for base in self.catalogue.bases.values()), default=0)
        self.torn: str | None = None
        """This describes a torn end, which is cut off because it was never acknowledged."""
        self.synced = SyncedPosition()
        """The log is known to have reached this position."""
        self.replay_cost = 0
        self.needed_bytes = 0
        """This is the most memory that the filters take at any point of their replay."""
        self.damage: list[str] = []
        """This lists the damage found now. What an earlier start found is in the filters' bases."""
        self.repairable_damage = [
            f"{path}, offset 0: {cause}" for path, cause in found.damaged.items()
        ]
        """This lists the damage that has lost no data."""
        self.repaired_records: list[tuple[Segment, int, WalRecord]] = []
        self.dropped_ids: set[int] = set()
        self.nameless_bases: dict[int, FilterBase] = {}
        """These exact filters have runs in the log, and were dropped or have lost their names."""
        self.set_aside_before = {i for i, base in self.catalogue.bases.items() if base.damage}
        self._layer_changes: list[tuple[int, int, Change, str]] = []
        self._lost: list[tuple[BadBytes, str]] = []

    def run(self, ignored_ids: Collection[int] = ()) -> Steps[None]:
        """Read the whole log and each snapshot's header. Treat `ignored_ids` as dropped filters."""
        while (serial := (yield from self._read_segment())) is not None:
            self.last_segment = self.last_segment._replace(serial=serial)
        with suppress(FileNotFoundError):
            self.synced = self.first_segment.decode_synced_position(
                self.directory.synced_path.read_bytes()
            )
        if (self.last_segment.serial, self.end) < self.synced:
            where = self._place(self.last_segment, self.end)
            self._note_loss(f"{where}: the log ends, though more of it had been acknowledged")
        for name, filter_id in list(self.catalogue.ids.items()):
            self.last_number = max(self.last_number, filter_id)
            if filter_id in ignored_ids:
                del self.catalogue.ids[name]
                self.catalogue.bases.pop(filter_id, None)
                self.dropped_ids.add(filter_id)
            elif filter_id not in self.catalogue.bases:
                self._note_loss(f"{self.directory.log_path}: nothing says what filter {name!r} is")
                self.catalogue.bases[filter_id] = FilterBase(0)
        for base in self.catalogue.bases.values():
            runs = base.exact.runs if base.exact else ()
            self.last_number = max([self.last_number, *(run.number for run in runs)])
        for bad_bytes, cause in self._lost:
            for filter_id, base in list(self.catalogue.bases.items()):
                if bad_bytes.filter_id is None or (
                    bad_bytes.filter_id == filter_id and bad_bytes.number > base.number
                ):
                    self.set_aside(filter_id, cause)
        yield from self._measure()

    @property
    def may_affect_any_filter(self) -> bool:
        """Return whether something is lost that could have belonged to any filter."""
        return any(bad_bytes.filter_id is None for bad_bytes, _ in self._lost)

    def set_aside(self, filter_id: int, cause: str) -> None:
        base = self.catalogue.bases[filter_id]
        self.catalogue.bases[filter_id] = base._replace(damage=base.damage or cause)
        if cause not in self.damage[-1:] and all(cause != each for _, each in self._lost):
            self.damage.append(cause)

    def snapshot_path(self, filter_id: int) -> Path:
        return self.directory.snapshot_path(filter_id, self.catalogue.bases[filter_id].number)

    def files(self) -> set[Path]:
        """Return the segments, snapshots and runs that are in use."""
        serials = range(self.first_segment.serial, self.last_segment.serial + 1)
        of_filters = (self.directory.files_of(*each) for each in self.catalogue.bases.items())
        return {*map(self.directory.segment_path, serials)}.union(*of_filters)

    def intact_ids(self) -> list[int]:
        """Return the filters without known damage, in the order of their bases."""
        bases = self.catalogue.bases
        return sorted((i for i in bases if not bases[i].damage), key=lambda i: bases[i].number)

    def records(self) -> Iterator[tuple[Segment, int, WalRecord]]:
        """Yield the intact records once more, each with its offset."""
        for segment, offset, found in self.scan_again():
            if isinstance(found, WalRecord):
                yield segment, offset, found

    def scan_again(self) -> Iterator[tuple[Segment, int, WalRecord | FlippedBit | BadBytes]]:
        for serial in self.directory.segments():
            if self.first_segment.serial <= serial <= self.last_segment.serial:
                segment = self.first_segment._replace(serial=serial)
                for offset, found in self._scan_segment(segment):
                    yield segment, offset, found

    def malformed(self, segment: Segment, offset: int, error: Exception) -> str:
        return f"{self._place(segment, offset)}: the record makes no sense ({error})"

    def _place(self, segment: Segment, offset: int) -> str:
        return f"{self.directory.segment_path(segment.serial)}, offset {offset}"

    def _note_loss(self, cause: str, bad_bytes: BadBytes | None = None) -> None:
        self._lost.append((bad_bytes or BadBytes(torn=False), cause))
        self.damage.append(cause)

    def _scan_segment(
        self, segment: Segment
    ) -> Iterator[tuple[int, WalRecord | FlippedBit | BadBytes]]:
        with self.directory.segment_path(segment.serial).open("rb") as file:
            uncached = 0
            for offset, found in segment.scan(file):
                if offset - uncached >= CACHE_BYTES:
                    uncache(file.fileno())
                    uncached = offset
                yield offset, found

    def _read_segment(self) -> Steps[int | None]:
        """Read one segment, and return the serial of the next if there is one."""
        segment, self.end = self.last_segment, 0
        path = self.directory.segment_path(segment.serial)
        if not path.exists():
            self._note_loss(f"{path}: the file is missing")
            return self._next_with_content()
        for offset, found in self._scan_segment(segment):
            yield
            if isinstance(found, FlippedBit):
                self.repairable_damage.append(f"{self._place(segment, offset)}: a bit has flipped")
                self.repaired_records.append((segment, offset, found.record))
            elif isinstance(found, BadBytes):
                self._note_bad_bytes(found, offset, path.stat().st_size)
            else:
                self.end = offset + found.size_bytes
                self.last_number = max(self.last_number, found.number)
                if found.kind == RecordKind.NEXT_SEGMENT:
                    return segment.serial + 1
                try:
                    self._note(found, segment, offset)
                except MALFORMED as error:
                    owner = found.filter_id if found.kind >= FIRST_CHANGE else None
                    bad_bytes = BadBytes(False, owner, found.number)
                    self._note_loss(self.malformed(segment, offset, error), bad_bytes)
        if (following := self._next_with_content()) is not None:
            ends = "the log ends, though a later segment exists"
            self._note_loss(f"{self._place(segment, self.end)}: {ends}")
        return following

    def _next_with_content(self) -> int | None:
        later = (each for each in self.directory.segments() if each > self.last_segment.serial)
        return next((i for i in later if self.directory.segment_path(i).stat().st_size), None)

    def _note_bad_bytes(self, bad_bytes: BadBytes, offset: int, size_bytes: int) -> None:
        place = self._place(self.last_segment, offset)
        if bad_bytes.torn:
            self.end, self.torn = offset, f"{place}: {size_bytes - offset:,} bytes are a torn end"
        else:
            self.end, self.last_number = size_bytes, max(self.last_number, bad_bytes.number)
            self._note_loss(f"{place}: a record fails its checksum", bad_bytes)

    def _note(self, record: WalRecord, segment: Segment, offset: int) -> None:
        if record.kind in (RecordKind.SYNCED, RecordKind.NOOP):
            return
        self.replay_cost += record.replay_cost
        if record.kind < FIRST_CHANGE:
            freed = self.catalogue.apply(record)
            gone = {each: base for each, base in freed if each not in self.catalogue.bases}
            if record.kind == RecordKind.EXACT and record.filter_id in gone:
                self.nameless_bases[record.filter_id] = gone.pop(record.filter_id)
            self.dropped_ids |= gone.keys()
        elif record.kind not in (RecordKind.INSERTED, RecordKind.COUNTED, RecordKind.REMOVED):
            change = decode_change(record.kind, record.payload)
            place = self._place(segment, offset)
            self._layer_changes.append((record.number, record.filter_id, change, place))

    def _measure(self) -> Steps[None]:
        outlines: dict[int, LayerOutline] = {}
        steps: list[tuple[int, int]] = []
        for filter_id in self.intact_ids():
            base, path = self.catalogue.bases[filter_id], self.snapshot_path(filter_id)
            if base.exact:  # Its bits are built once the whole log is replayed.
                steps.append((self.last_number + 1, base.exact.header.plan.charged_bytes))
                continue
            try:
                header = read_header(path) if base.header is None else decode_header(base.header)
            except (OSError, ValueError) as error:
                self.set_aside(filter_id, f"{path}, offset 0: {cause_of(error)}")
                continue
            outlines[filter_id] = LayerOutline(header)
            steps.append((base.number, outlines[filter_id].charge()))
            yield
        for number, filter_id, change, place in self._layer_changes:
            outline = outlines.get(filter_id)
            if outline and number > self.catalogue.bases[filter_id].number:
                before = outline.charge()
                try:
                    outline.apply(change)
                except MALFORMED as error:
                    self.set_aside(filter_id, f"{place}: the record makes no sense ({error})")
                steps.append((number, outline.charge() - before))
                yield
        self.needed_bytes = max(accumulate(change for _, change in sorted(steps)), default=0)
