"""Encodes the header of an export from a cluster of several shards.

The header is followed by one ordinary filter file for each shard, in order. It lists the size and
the header's checksum of each, so that a part which is missing or out of place is noticed.
"""

import struct
from collections.abc import Generator
from typing import NamedTuple

from vsbbf.errors import InvalidFileError
from vsbbf.filter import spec
from vsbbf.filter.format.header import (
    CHECKSUM,
    PREAMBLE,
    SHARDED_MAGIC,
    check_field,
    check_geometry,
    checked_body,
    seal_header,
)
from vsbbf.filter.format.stream import take
from vsbbf.kernel.buffers import Bytes

VERSION = 1
MAX_SHARDS = 256

_WHOLE = struct.Struct("<QdQdH")
_PART = struct.Struct("<QI")
_MAX_HEADER_BYTES = 4096


class PartRecord(NamedTuple):
    """This is what the header says of one shard's file."""

    size_bytes: int
    header_checksum: int


class ShardedHeader(NamedTuple):
    """Holds the whole filter's size as it was created, and a record for each shard."""

    capacity: int
    error_rate: float
    layer_bits: int
    hashes: float
    parts: list[PartRecord]

    def encode(self) -> bytes:
        body = _WHOLE.pack(*self[:4], len(self.parts))
        body += b"".join(_PART.pack(*part) for part in self.parts)
        return seal_header(body, VERSION, SHARDED_MAGIC)


def take_sharded_header(preamble: bytes) -> Generator[int, Bytes, ShardedHeader]:
    """Ask for the rest of the header as a reader does, and check it."""
    _, version, size = PREAMBLE.unpack(preamble)
    if version > VERSION:
        raise InvalidFileError(
            f"the file is a cluster's export of format version {version}, and this vsbbf reads up "
            f"to version {VERSION}: upgrade vsbbf"
        )
    smallest = PREAMBLE.size + _WHOLE.size + CHECKSUM.size
    check_field("header size", size, smallest <= size <= _MAX_HEADER_BYTES)
    data = preamble + (yield from take(size - len(preamble), "header"))
    body = checked_body(data)
    capacity, error_rate, bits, hashes, shards = _WHOLE.unpack_from(body)
    check_geometry(bits, hashes, capacity)
    check_field("error rate", error_rate, spec.MIN_ERROR_RATE <= error_rate <= spec.MAX_ERROR_RATE)
    records = body[_WHOLE.size :][: shards * _PART.size]
    is_sane = 2 <= shards <= MAX_SHARDS and len(records) == shards * _PART.size
    check_field("number of shards", shards, is_sane)
    parts = [PartRecord(*each) for each in _PART.iter_unpack(records)]
    header = ShardedHeader(capacity, error_rate, bits, hashes, parts)
    check_field("format version or padding", version, header.encode() == data)
    return header
