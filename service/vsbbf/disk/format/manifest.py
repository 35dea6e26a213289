"""Encodes the manifest, which every recovery starts from, and chooses between its two copies."""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import orjson

from vsbbf.disk.format import bit_flips
from vsbbf.disk.format.catalogue import Catalogue, FilterBase, checked_metadata, checked_name
from vsbbf.disk.format.exact_state import ExactState
from vsbbf.disk.format.records import Segment
from vsbbf.errors import Error
from vsbbf.store.entry import NO_METADATA

VERSION = 2
"""A directory without exact filters is written as version 1, which earlier releases read."""

_FIRST_LINE = re.compile(rb"vsbbf data (\d{1,9}) ([0-9a-f]{8})\n")
_FIRST_LINE_BYTES = len("vsbbf data 1 00000000\n")


class NewerFormatError(Error):
    """The data directory was written by a later version."""


class NoManifestError(Error):
    """Neither copy of the manifest can be read or repaired."""


class Manifest(NamedTuple):
    """A manifest is the catalogue as it was when a segment of the log began."""

    first_segment: Segment
    catalogue: Catalogue

    def encode(self, allows_exact: bool = False) -> bytes:
        """Encode the manifest. With `allows_exact`, the log after it may have exact filters."""
        bases, metadata = self.catalogue.bases, self.catalogue.metadata
        filters = {
            name: [each, base.number, base.checksum, base.damage, *metadata.get(each, NO_METADATA)]
            for name, each in self.catalogue.ids.items()
            if (base := bases.get(each))
        }
        salt, index = self.first_segment
        exact = {str(each): base.exact.encode().hex() for each, base in bases.items() if base.exact}
        fields = {"salt": salt, "segment": index, "filters": filters}
        body = orjson.dumps({"exact": exact} | fields if exact or allows_exact else fields) + b"\n"
        return _first_line(body) + body

    @classmethod
    def decode(cls, data: bytes) -> Manifest:
        """Parse a manifest, or raise ValueError if it is damaged."""
        first = _FIRST_LINE.match(data)
        if first and int(first[1]) > VERSION:
            raise NewerFormatError(
                f"the data directory has format version {int(first[1])}, and this vsbbf reads up "
                f"to version {VERSION}: upgrade vsbbf"
            )
        if not first or not int(first[1]) or int(first[2], 16) != zlib.crc32(data[first.end() :]):
            raise ValueError("it fails its checksum")
        catalogue = Catalogue()
        try:
            fields = orjson.loads(data[first.end() :])
            for name, (filter_id, number, checksum, damage, *metadata) in fields["filters"].items():
                catalogue.metadata[filter_id] = checked_metadata(*metadata)
                catalogue.ids[checked_name(name)] = _whole(filter_id)
                damage = None if damage is None else str(damage)
                state = fields.get("exact", {}).get(str(filter_id))
                exact = None if state is None else ExactState.decode(bytes.fromhex(state))
                catalogue.bases[filter_id] = FilterBase(
                    _whole(number), _whole(checksum), None, damage, exact
                )
            return cls(Segment(_whole(fields["salt"]), _whole(fields["segment"])), catalogue)
        except (TypeError, LookupError, AttributeError, struct.error) as error:
            raise ValueError(f"it is malformed ({error!r})") from None


class FoundManifest(NamedTuple):
    """Holds the manifest that was chosen, and the state of its copies."""

    manifest: Manifest
    data: bytes
    damaged: dict[Path, str]
    """This maps each copy that cannot be used as it is to the cause."""
    outdated: list[Path]
    """These copies do not hold `data`. They are damaged, missing, or left behind by a crash."""

    @property
    def allows_exact(self) -> bool:
        return self.data.startswith(b"vsbbf data %d " % VERSION)


def read_manifest(paths: Sequence[Path]) -> FoundManifest:
    """Take the first copy that is intact, or else the first that can be repaired."""
    contents: dict[Path, bytes] = {}
    intact: dict[bytes, Manifest] = {}
    damaged: dict[Path, str] = {}
    newer: dict[bytes, NewerFormatError] = {}
    for path in paths:
        try:
            if (data := contents.setdefault(path, path.read_bytes())) not in intact:
                intact[data] = Manifest.decode(data)
        except NewerFormatError as error:
            newer[data], damaged[path] = error, "its version has a flipped bit"
        except (OSError, ValueError) as error:
            # A directory has only the first copy until this release has started on it.
            if path == paths[0] or not isinstance(error, FileNotFoundError):
                damaged[path] = getattr(error, "strerror", None) or str(error)
    # The checksum does not cover the version, so only the other copy can show that it is damaged.
    for newer_data, refusal in newer.items():
        if not any(_differ_by_one_bit(newer_data, data) for data in intact):
            raise refusal
    if not intact:
        for data in filter(None, map(_repair, contents.values())):
            with suppress(ValueError):
                intact[data] = Manifest.decode(data)
    for data, manifest in intact.items():
        outdated = [path for path in paths if contents.get(path) != data]
        return FoundManifest(manifest, data, damaged, outdated)
    raise NoManifestError(
        f"{paths[0]}, offset 0: {damaged[paths[0]]}. Nothing can be served without this file or "
        "its copy: restore a backup, or get the filters out with `vsbbf verify --salvage FOLDER`"
    )


def _repair(data: bytes) -> bytes | None:
    """Return the manifest as it was written, if one flipped bit is all that is wrong with it."""
    line, body = data[:_FIRST_LINE_BYTES], data[_FIRST_LINE_BYTES:]
    if _differ_by_one_bit(line, _first_line(body)):
        return _first_line(body) + body
    first = _FIRST_LINE.fullmatch(line)
    repaired = bit_flips.repair(body, int(first[2], 16)) if first else None
    return repaired and line + repaired


def _differ_by_one_bit(one: bytes, other: bytes) -> bool:
    return len(one) == len(other) and (int.from_bytes(one) ^ int.from_bytes(other)).bit_count() == 1


def _first_line(body: bytes) -> bytes:
    version = VERSION if body.startswith(b'{"exact":') else 1
    return b"vsbbf data %d %08x\n" % (version, zlib.crc32(body))


def _whole(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**62:
        raise ValueError("it has an impossible number")
    return value
