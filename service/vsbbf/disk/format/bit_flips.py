"""Finds a single flipped bit from the CRC-32 that it breaks.

A CRC is linear, so the difference between the stored and the computed checksum depends only on
which bits changed. Running the CRC's shift register backward from that difference passes through
the state 1 exactly at a bit that would explain it alone.
"""

import zlib
from collections.abc import Iterator
from itertools import islice

MAX_REPAIRED_BYTES = 11_000
"""Up to this length, CRC-32 never makes two flipped bits look like one."""

_POLYNOMIAL = 0xEDB88320


def find_flipped_bit(data: bytes, checksum: int) -> int | None:
    """Return the number of the one bit that makes `data` fail its checksum, if one bit does."""
    states = _rewind(zlib.crc32(data) ^ checksum)
    for bit, state in zip(reversed(range(8 * len(data))), states, strict=False):
        if state == 1:
            return bit
    return None


def repair(data: bytes, checksum: int) -> bytes | None:
    """Return the data as it was checksummed, if it or the checksum has at most one flipped bit."""
    if (zlib.crc32(data) ^ checksum).bit_count() <= 1:
        return data
    bit = find_flipped_bit(data, checksum) if len(data) <= MAX_REPAIRED_BYTES else None
    return None if bit is None else flip(data, bit)


def flip(data: bytes, bit: int) -> bytes:
    changed = bytearray(data)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def solve_first_word(data: bytes, checksum: int) -> int:
    """Return the u32 to XOR into the start of `data` so that it has this checksum."""
    return next(islice(_rewind(zlib.crc32(data) ^ checksum), 8 * len(data) - 1, None))


def _rewind(state: int) -> Iterator[int]:
    """Yield the register's earlier states, one bit at a time, had the input been zeros."""
    while True:
        state = (state ^ _POLYNOMIAL) << 1 | 1 if state >> 31 else state << 1
        yield state
