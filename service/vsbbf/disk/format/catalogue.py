"""Tracks which filters there are and where each starts from, as the log's records change that."""

from __future__ import annotations

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from vsbbf.disk.format.exact_state import ExactState
from vsbbf.disk.format.records import FIRST_CHANGE, RecordKind, WalRecord
from vsbbf.errors import InvalidNameError
from vsbbf.store.entry import FilterMetadata
from vsbbf.store.names import check_name

_NAME = struct.Struct("<QH")
_STORED = struct.Struct("<QI")
_NUMBER = struct.Struct("<Q")
_METADATA = struct.Struct("<d?")


class FilterBase(NamedTuple):
    """A base is a filter as of a record number. Its records with higher numbers apply on top."""

    number: int
    checksum: int = 0
    """This covers the snapshot's own checksums, so that no other valid file passes for it."""
    header: bytes | None = None
    """A filter that starts empty has its header here, and no snapshot."""
    damage: str | None = None
    """This says why the filter cannot be served."""
    exact: ExactState | None = None
    """An exact filter has this, and no snapshot. Merges change it under the same number."""


@dataclass(slots=True)
class Catalogue:
    """Maps names to ids, and ids to bases and metadata. A filter keeps its id for life."""

    ids: dict[str, int] = field(default_factory=dict)
    bases: dict[int, FilterBase] = field(default_factory=dict)

    metadata: dict[int, FilterMetadata] = field(default_factory=dict)

    def copy(self) -> Catalogue:
        return Catalogue(dict(self.ids), dict(self.bases), dict(self.metadata))

    def needs(self, record: WalRecord) -> bool:
        """Return whether a recovery that ends with this catalogue uses the record."""
        if record.kind < FIRST_CHANGE:
            return record.kind not in (RecordKind.SYNCED, RecordKind.NOOP)
        base = self.bases.get(record.filter_id)
        return base is not None and record.number > base.number

    def apply(self, record: WalRecord) -> list[tuple[int, FilterBase]]:
        """Apply a record about names, bases or metadata.

        Return the bases that are no longer needed.
        """
        kind, number, filter_id, payload = record
        if kind == RecordKind.METADATA:
            if filter_id in self.bases:
                self.metadata[filter_id] = checked_metadata(*_METADATA.unpack(payload))
            return []
        names, rest = _decode_names(payload)
        base = None
        if kind == RecordKind.CREATED:
            base = FilterBase(number, header=rest)
        elif kind == RecordKind.STORED:
            base = FilterBase(*_STORED.unpack(rest))
        elif kind == RecordKind.EXACT:
            base = decode_exact(rest)
            if not names:  # It has other runs, unless it was dropped while they were written.
                is_known = filter_id in self.bases
                return self.rebase(filter_id, base) if is_known else [(filter_id, base)]
        elif kind != RecordKind.NAMED or rest:
            raise ValueError(f"no record of kind {kind} has these {len(payload)} bytes")
        if base and list(names.values()) != [filter_id]:
            raise ValueError("the record names another filter than its own")
        freed = self.rebase(filter_id, base) if base else []

        unnamed = {self.ids.pop(name, 0) for name in names} - {*names.values()}
        self.ids |= {name: each for name, each in names.items() if each}
        for each in unnamed:
            self.metadata.pop(each, None)
        return freed + [(each, self.bases.pop(each)) for each in unnamed if each in self.bases]

    def rebase(self, filter_id: int, base: FilterBase) -> list[tuple[int, FilterBase]]:
        """Keep the later of two bases, and return the other."""
        old = self.bases.setdefault(filter_id, base)
        if old is base or (old.number == base.number and not base.exact):
            return []
        older, self.bases[filter_id] = sorted((old, base), key=lambda each: each.number)
        return [(filter_id, older)]


def encode_names(ids: Mapping[str, int]) -> bytes:
    """Encode what each name means from now on: a filter's id, or 0 for nothing."""
    named = [(name.encode(), each) for name, each in ids.items()]
    entries = (_NAME.pack(each, len(name)) + name for name, each in named)
    return len(ids).to_bytes(2, "little") + b"".join(entries)


def encode_stored(base: FilterBase) -> bytes:
    return _STORED.pack(base.number, base.checksum)


def encode_exact(base: FilterBase) -> bytes:
    assert base.exact
    return _NUMBER.pack(base.number) + base.exact.encode()


def decode_exact(data: bytes) -> FilterBase:
    (number,) = _NUMBER.unpack_from(data)
    if number >= 2**62:
        raise ValueError("it has an impossible number")
    return FilterBase(number, exact=ExactState.decode(data[_NUMBER.size :]))


def encode_metadata(metadata: FilterMetadata) -> bytes:
    return _METADATA.pack(metadata.expires_at or 0, metadata.complete)


def checked_metadata(expires_at: float | None, complete: bool) -> FilterMetadata:
    if not 0 <= (expires_at or 0) < 2**62:
        raise ValueError("it has an impossible time")
    return FilterMetadata(expires_at or None, bool(complete))


def _decode_names(payload: bytes) -> tuple[dict[str, int], bytes]:
    names, at = {}, 2
    for _ in range(int.from_bytes(payload[:2], "little")):
        filter_id, size = _NAME.unpack_from(payload, at)
        at += _NAME.size + size
        names[checked_name(payload[at - size : at].decode())] = filter_id
    return names, payload[at:]


def checked_name(name: str) -> str:
    try:
        return check_name(name)
    except InvalidNameError as error:
        raise ValueError(str(error)) from None
