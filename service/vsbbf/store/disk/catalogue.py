"""Which filters there are and where each starts from: the manifest, and the records after it."""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import orjson

from vsbbf.errors import Error, InvalidNameError
from vsbbf.store.disk.records import Kind, Record, Segment
from vsbbf.store.keeper import PLAIN, Traits
from vsbbf.store.names import check_name

VERSION = 1

_FIRST_LINE = re.compile(rb"vsbbf data (\d{1,9}) ([0-9a-f]{8})\n")
_NAME = struct.Struct("<QH")
_STORED = struct.Struct("<QI")
_TRAITS = struct.Struct("<d?")


class Base(NamedTuple):
    """A filter as of a number. Its records with higher numbers apply on top."""

    number: int
    checksum: int = 0
    """Of the snapshot's own checksums, so that no other valid file passes for it."""
    header: bytes | None = None
    """Instead of a snapshot: the header of the empty filter."""
    damage: str | None = None
    """Instead of either: why the filter cannot be served."""


@dataclass(slots=True)
class Catalogue:
    """A filter keeps its id for life, whatever its name."""

    ids: dict[str, int] = field(default_factory=dict)
    bases: dict[int, Base] = field(default_factory=dict)

    traits: dict[int, Traits] = field(default_factory=dict)

    def copy(self) -> Catalogue:
        return Catalogue(dict(self.ids), dict(self.bases), dict(self.traits))

    def apply(self, record: Record) -> list[tuple[int, Base]]:
        """Returns the bases that nothing needs any more."""
        kind, number, filter_id, payload = record
        if kind == Kind.TRAITS:
            if filter_id in self.bases:
                self.traits[filter_id] = _traits(*_TRAITS.unpack(payload))
            return []
        names, rest = _decode_names(payload)
        base = None
        if kind == Kind.CREATED:
            base = Base(number, header=rest)
        elif kind == Kind.STORED:
            base = Base(*_STORED.unpack(rest))
        elif kind != Kind.NAMED or rest:
            raise ValueError(f"no record of kind {kind} has these {len(payload)} bytes")
        if base and list(names.values()) != [filter_id]:
            raise ValueError("the record names another filter than its own")
        freed = self.rebase(filter_id, base) if base else []

        unnamed = {self.ids.pop(name, 0) for name in names} - {*names.values()}
        self.ids |= {name: each for name, each in names.items() if each}
        for each in unnamed:
            self.traits.pop(each, None)
        return freed + [(each, self.bases.pop(each)) for each in unnamed if each in self.bases]

    def rebase(self, filter_id: int, base: Base) -> list[tuple[int, Base]]:
        """Keep the later of two bases, and return the other."""
        old = self.bases.setdefault(filter_id, base)
        if old.number == base.number:
            return []
        older, self.bases[filter_id] = sorted((old, base), key=lambda each: each.number)
        return [(filter_id, older)]


def encode_names(ids: Mapping[str, int]) -> bytes:
    """What each name means from now on: a filter, or with 0 nothing."""
    named = [(name.encode(), each) for name, each in ids.items()]
    entries = (_NAME.pack(each, len(name)) + name for name, each in named)
    return len(ids).to_bytes(2, "little") + b"".join(entries)


def encode_stored(base: Base) -> bytes:
    return _STORED.pack(base.number, base.checksum)


def encode_traits(traits: Traits) -> bytes:
    return _TRAITS.pack(traits.expires_at or 0, traits.complete)


def _traits(expires_at: float | None, complete: bool) -> Traits:
    if not 0 <= (expires_at or 0) < 2**62:
        raise ValueError("it has an impossible time")
    return Traits(expires_at or None, bool(complete))


def _decode_names(payload: bytes) -> tuple[dict[str, int], bytes]:
    names, at = {}, 2
    for _ in range(int.from_bytes(payload[:2], "little")):
        filter_id, size = _NAME.unpack_from(payload, at)
        at += _NAME.size + size
        names[_checked(payload[at - size : at].decode())] = filter_id
    return names, payload[at:]


def _checked(name: str) -> str:
    try:
        return check_name(name)
    except InvalidNameError as error:
        raise ValueError(str(error)) from None


class Manifest(NamedTuple):
    """The catalogue as it was when a segment of the log began."""

    first_segment: Segment
    catalogue: Catalogue

    def encode(self) -> bytes:
        bases, traits = self.catalogue.bases, self.catalogue.traits
        filters = {
            name: [each, base.number, base.checksum, base.damage, *traits.get(each, PLAIN)]
            for name, each in self.catalogue.ids.items()
            if (base := bases.get(each))
        }
        salt, index = self.first_segment
        body = orjson.dumps({"salt": salt, "segment": index, "filters": filters}) + b"\n"
        return b"vsbbf data %d %08x\n" % (VERSION, zlib.crc32(body)) + body

    @classmethod
    def decode(cls, data: bytes) -> Manifest:
        """Raises ValueError if it is damaged."""
        first = _FIRST_LINE.match(data)
        if first and int(first[1]) > VERSION:
            raise Error(
                f"the data directory has format version {int(first[1])}, and this vsbbf reads up "
                f"to version {VERSION}: upgrade vsbbf"
            )
        if not first or not int(first[1]) or int(first[2], 16) != zlib.crc32(data[first.end() :]):
            raise ValueError("it fails its checksum")
        catalogue = Catalogue()
        try:
            fields = orjson.loads(data[first.end() :])
            for name, (filter_id, number, checksum, damage, *traits) in fields["filters"].items():
                catalogue.traits[filter_id] = _traits(*traits)
                catalogue.ids[_checked(name)] = _whole(filter_id)
                damage = None if damage is None else str(damage)
                catalogue.bases[filter_id] = Base(_whole(number), _whole(checksum), None, damage)
            return cls(Segment(_whole(fields["salt"]), _whole(fields["segment"])), catalogue)
        except (TypeError, LookupError, AttributeError) as error:
            raise ValueError(f"it is malformed ({error!r})") from None


def _whole(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**62:
        raise ValueError("it has an impossible number")
    return value
