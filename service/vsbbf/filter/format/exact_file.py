"""Encodes and checks an exact filter's file, which is a header and then its digests in order.

The file has no bits. Whoever reads it builds those, so they can never disagree with the digests.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from vsbbf.errors import InvalidFileError, InvalidSpecError
from vsbbf.filter import spec
from vsbbf.filter.format.header import (
    CHECKSUM,
    EXACT_VERSION,
    check_field,
    check_geometry,
    checked_body,
    checksum_seed,
    seal_header,
)
from vsbbf.filter.sizing.plan import Plan, make_plan
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.scheduling.steps import SLICE_BYTES

_PLAN = struct.Struct("<QdQdB")
_COUNT = struct.Struct("<Q")
FIELDS_BYTES = 2 * _PLAN.size + _COUNT.size
_HEADER_BYTES = 128


class ExactHeader(NamedTuple):
    """Has everything about an exact filter but its digests."""

    created: Plan
    """This is the plan that it was created by. Creating it again by the same spec finds it."""
    plan: Plan
    """This is that plan, or the one that a rebuild was last asked for."""
    keys: int

    @property
    def file_bytes(self) -> int:
        size_bytes = self.keys * DIGEST_BYTES
        return _HEADER_BYTES + size_bytes + -(-size_bytes // SLICE_BYTES) * CHECKSUM.size

    def ordinary_plan(self) -> Plan:
        """Return the plan of an ordinary filter that holds these keys at the same error rate."""
        plan = self.plan
        capacity = max(plan.capacity, self.keys)
        try:
            return make_plan(spec.parse_spec(0, capacity=capacity, error_rate=plan.error_rate))
        except InvalidSpecError:
            raise InvalidFileError(
                f"no ordinary filter can hold the file's {capacity:,} keys"
            ) from None

    def encode_fields(self) -> bytes:
        plans = (
            _PLAN.pack(
                each.capacity,
                each.error_rate,
                each.layer_bits,
                each.hashes,
                spec.ON_FULL.index(each.on_full),
            )
            for each in (self.created, self.plan)
        )
        return b"".join(plans) + _COUNT.pack(self.keys)

    @classmethod
    def decode_fields(cls, data: bytes) -> "ExactHeader":
        """Decode and check the fields at the start of these bytes."""
        (keys,) = _COUNT.unpack_from(data, 2 * _PLAN.size)
        check_field("count", keys, keys <= spec.MAX_CAPACITY)
        return cls(_decode_plan(data), _decode_plan(data[_PLAN.size :]), keys)


def encode_file(header: ExactHeader, parts: Iterable[Bytes]) -> Iterator[bytes]:
    """Yield the file. `parts` are the digests in ascending order, cut up in any way."""
    yield (encoded := seal_header(header.encode_fields(), EXACT_VERSION))
    checksum, waiting, left_bytes = checksum_seed(encoded), bytearray(), header.keys * DIGEST_BYTES
    for part in parts:
        waiting += part
        if len(waiting) > left_bytes:
            break
        while waiting and len(waiting) >= (size_bytes := min(left_bytes, SLICE_BYTES)):
            chunk = bytes(waiting[:size_bytes])
            del waiting[:size_bytes]
            checksum, left_bytes = zlib.crc32(chunk, checksum), left_bytes - size_bytes
            yield chunk + CHECKSUM.pack(checksum)
    if waiting or left_bytes:
        raise AssertionError(f"the filter does not have the {header.keys:,} keys that it counts")


class DigestReader:
    """Checks a file's chunks, which the caller reads and hands over in order."""

    def __init__(self, header: bytes) -> None:
        check_field("header size", len(header), len(header) == _HEADER_BYTES)
        body = checked_body(header)
        check_field("padding", "not zeros", not any(body[FIELDS_BYTES:]))
        self.header = ExactHeader.decode_fields(body)
        self._checksum, self._offset = checksum_seed(header), len(header)
        self._last_digest = b""

    def chunk_sizes(self) -> Iterator[int]:
        """Yield the size of the next chunk with its checksum, for as long as there is one."""
        while left_bytes := self.header.file_bytes - self._offset:
            yield min(left_bytes, SLICE_BYTES + CHECKSUM.size)

    def check(self, chunk: Bytes) -> bytes:
        """Return the digests of the next chunk."""
        if len(chunk) < next(self.chunk_sizes()):
            raise InvalidFileError("the file is truncated in its digests: get an intact copy")
        digests = bytes(chunk[: -CHECKSUM.size])
        self._checksum = zlib.crc32(digests, self._checksum)
        place = f"the file is damaged: the {len(digests):,} bytes at offset {self._offset:,}"
        if CHECKSUM.pack(self._checksum) != chunk[-CHECKSUM.size :]:
            raise InvalidFileError(f"{place} fail their checksum. Get an intact copy")
        # A search would pass over a digest that is out of order.
        first, second = np.frombuffer(self._last_digest + digests, "<u8").reshape(-1, 2).T
        is_tied = first[1:] == first[:-1]
        if not np.where(is_tied, second[1:] > second[:-1], first[1:] > first[:-1]).all():
            raise InvalidFileError(f"{place} are not in ascending order. Get an intact copy")
        self._offset, self._last_digest = self._offset + len(chunk), digests[-DIGEST_BYTES:]
        return digests


def _decode_plan(data: bytes) -> Plan:
    capacity, error_rate, bits, hashes, on_full = _PLAN.unpack_from(data)
    check_geometry(bits, hashes, capacity)
    check_field("error rate", error_rate, spec.MIN_ERROR_RATE <= error_rate <= spec.MAX_ERROR_RATE)
    check_field("on_full", on_full, on_full < len(spec.ON_FULL))
    return Plan(capacity, error_rate, bits, hashes, spec.ON_FULL[on_full], None, None, exact=True)
