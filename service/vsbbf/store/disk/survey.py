"""Reading a data directory without loading it: what it holds, what that needs, what is damaged."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from operator import gt
from pathlib import Path

from vsbbf.errors import Error
from vsbbf.filter.changes import Change, Cleared, Grew, Renewed, Shrunk
from vsbbf.filter.header import Header, check_generation_number, decode_header, filter_charge
from vsbbf.filter.plan import MAX_LAYERS
from vsbbf.filter.steps import Steps
from vsbbf.store.disk.catalogue import Base, Manifest
from vsbbf.store.disk.directory import CACHE_BYTES, Directory, uncache
from vsbbf.store.disk.log import weight
from vsbbf.store.disk.payloads import MALFORMED, decode_change
from vsbbf.store.disk.records import FIRST_CHANGE, HEAD_BYTES, Fault, Kind, Record, Segment
from vsbbf.store.disk.snapshots import read_header


def cause_of(error: Exception) -> str:
    text = (error.strerror if isinstance(error, OSError) else None) or str(error)
    return text.removesuffix(": get an intact copy").removesuffix(". Get an intact copy")


class Survey:
    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.first_segment, self.catalogue = _read_manifest(directory.manifest_path)
        self.last_segment = self.first_segment
        self.end = 0
        """Of the last segment's intact records."""
        self.last_number = max((base.number for base in self.catalogue.bases.values()), default=0)
        self.torn: str | None = None
        """What is cut off as never acknowledged."""
        self.synced = (0, 0)
        """The serial and offset that the log is known to have reached."""
        self.log_weight = 0
        self.needed_bytes = 0
        """The most that the filters take at any point of their replay."""
        self.damage: list[str] = []
        """What was found now. Filters that were set aside earlier have only their base's."""
        self._reshapings: list[tuple[int, int, Change, str]] = []
        self._lost: list[tuple[Fault, str]] = []

    def run(self) -> Steps[None]:
        while (yield from self._read_segment()):
            self.last_segment = self.last_segment._replace(serial=self.last_segment.serial + 1)
        for serial in self.directory.segments():
            if (
                serial > self.last_segment.serial
                and self.directory.segment_path(serial).stat().st_size
            ):
                where = self._place(self.last_segment, self.end)
                self._lose(f"{where}: the log ends, though a later segment exists")
        with suppress(FileNotFoundError):
            self.synced = self.first_segment.decode_mark(self.directory.mark_path.read_bytes())
        if (self.last_segment.serial, self.end) < self.synced:
            where = self._place(self.last_segment, self.end)
            self._lose(f"{where}: the log ends, though more of it had been acknowledged")
        for name, filter_id in list(self.catalogue.ids.items()):
            self.last_number = max(self.last_number, filter_id)
            if filter_id not in self.catalogue.bases:
                self._lose(f"{self.directory.log_path}: nothing says what filter {name!r} is")
                self.catalogue.bases[filter_id] = Base(0)
        for fault, cause in self._lost:
            for filter_id, base in list(self.catalogue.bases.items()):
                if fault.filter_id is None or (
                    fault.filter_id == filter_id and fault.number > base.number
                ):
                    self.set_aside(filter_id, cause)
        yield from self._measure()

    def set_aside(self, filter_id: int, cause: str) -> None:
        base = self.catalogue.bases[filter_id]
        self.catalogue.bases[filter_id] = base._replace(damage=base.damage or cause, header=None)
        if cause not in self.damage[-1:] and all(cause != each for _, each in self._lost):
            self.damage.append(cause)

    def snapshot_path(self, filter_id: int) -> Path:
        return self.directory.snapshot_path(filter_id, self.catalogue.bases[filter_id].number)

    def files(self) -> set[Path]:
        """The segments and snapshots that are in use."""
        serials = range(self.first_segment.serial, self.last_segment.serial + 1)
        snapshots = map(self.snapshot_path, self.catalogue.bases)
        return {*map(self.directory.segment_path, serials), *snapshots}

    def sound_ids(self) -> list[int]:
        """The filters that no damage is known of, in the order of their bases."""
        bases = self.catalogue.bases
        return sorted((i for i in bases if not bases[i].damage), key=lambda i: bases[i].number)

    def records(self) -> Iterator[tuple[Segment, int, Record]]:
        """The intact records once more, each with its offset."""
        for serial in range(self.first_segment.serial, self.last_segment.serial + 1):
            segment = self.first_segment._replace(serial=serial)
            if self.directory.segment_path(serial).exists():
                for offset, found in self._scan(segment):
                    if isinstance(found, Record):
                        yield segment, offset, found

    def malformed(self, segment: Segment, offset: int, error: Exception) -> str:
        return f"{self._place(segment, offset)}: the record makes no sense ({error})"

    def _place(self, segment: Segment, offset: int) -> str:
        return f"{self.directory.segment_path(segment.serial)}, offset {offset}"

    def _lose(self, cause: str, fault: Fault | None = None) -> None:
        self._lost.append((fault or Fault(torn=False), cause))
        self.damage.append(cause)

    def _scan(self, segment: Segment) -> Iterator[tuple[int, Record | Fault]]:
        with self.directory.segment_path(segment.serial).open("rb") as file:
            uncached = 0
            for offset, found in segment.scan(file):
                if offset - uncached >= CACHE_BYTES:
                    uncache(file.fileno())
                    uncached = offset
                yield offset, found

    def _read_segment(self) -> Steps[bool]:
        """Returns whether another follows."""
        segment, self.end = self.last_segment, 0
        path = self.directory.segment_path(segment.serial)
        if not path.exists():
            self._lose(f"{path}: the file is missing")
            return segment.serial < max(self.directory.segments(), default=0)
        for offset, found in self._scan(segment):
            yield
            if isinstance(found, Fault):
                if found.torn:
                    lost = path.stat().st_size - offset
                    self.torn = f"{self._place(segment, offset)}: {lost:,} bytes are a torn end"
                else:
                    self._lose(
                        f"{self._place(segment, offset)}: a record fails its checksum", found
                    )
                continue
            self.end = offset + HEAD_BYTES + len(found.payload)
            self.last_number = max(self.last_number, found.number)
            if found.kind == Kind.NEXT_SEGMENT:
                return True
            try:
                self._note(found, segment, offset)
            except MALFORMED as error:
                self._lose(self.malformed(segment, offset, error))
        return False

    def _note(self, record: Record, segment: Segment, offset: int) -> None:
        if record.kind in (Kind.SYNCED, Kind.NOTHING):
            return
        self.log_weight += weight(record)
        if record.kind < FIRST_CHANGE:
            self.catalogue.apply(record)
        elif record.kind not in (Kind.INSERTED, Kind.COUNTED):
            change = decode_change(record.kind, record.payload)
            place = self._place(segment, offset)
            self._reshapings.append((record.number, record.filter_id, change, place))

    def _measure(self) -> Steps[None]:
        outlines: dict[int, _Outline] = {}
        steps: list[tuple[int, int]] = []
        for filter_id in self.sound_ids():
            base, path = self.catalogue.bases[filter_id], self.snapshot_path(filter_id)
            try:
                header = read_header(path) if base.header is None else decode_header(base.header)
            except (OSError, ValueError) as error:
                self.set_aside(filter_id, f"{path}, offset 0: {cause_of(error)}")
                continue
            outlines[filter_id] = _Outline(header)
            steps.append((base.number, outlines[filter_id].charge()))
            yield
        for number, filter_id, change, place in self._reshapings:
            outline = outlines.get(filter_id)
            if outline and number > self.catalogue.bases[filter_id].number:
                before = outline.charge()
                try:
                    outline.follow(change)
                except MALFORMED as error:
                    self.set_aside(filter_id, f"{place}: the record makes no sense ({error})")
                steps.append((number, outline.charge() - before))
                yield
        self.needed_bytes = max(accumulate(change for _, change in sorted(steps)), default=0)


class _Outline:
    """A filter's layers without their bits."""

    def __init__(self, header: Header) -> None:
        self._plan = header.plan
        self._numbers = [each.number for each in header.generations]
        self._layers = [[plan for plan, _ in each.layers] for each in header.generations]

    def charge(self) -> int:
        return filter_charge(plan for plans in self._layers for plan in plans)

    def follow(self, change: Change) -> None:
        match change:
            case Grew(slot, plan):
                if len(self._layers[slot]) == MAX_LAYERS:
                    raise ValueError("too many layers")
                self._layers[slot].append(plan)
            case Renewed(number):
                slot = number % self._plan.slots
                check_generation_number(self._plan, number, slot)
                if self._numbers[slot] < number:
                    self._numbers[slot], self._layers[slot] = number, self._layers[slot][:1]
            case Cleared():
                self._layers = [plans[:1] for plans in self._layers]
            case Shrunk(plans, _, _):
                places = [(each, at) for each in self._layers for at in range(len(each))]
                for (each, at), plan in zip(places, plans, strict=True):
                    old, new = each[at].shape, plan.shape
                    if new != replace(old, sizes=new.sizes) or any(map(gt, new.sizes, old.sizes)):
                        raise ValueError("a layer cannot shrink to this")
                    each[at] = plan


def _read_manifest(path: Path) -> Manifest:
    try:
        return Manifest.decode(path.read_bytes())
    except (OSError, ValueError) as error:
        raise Error(
            f"{path}, offset 0: {cause_of(error)}. Nothing can be served without this file: "
            "restore the directory from a backup, or choose another --data-dir"
        ) from None
