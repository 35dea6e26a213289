"""Defines what the kernel works on: keys, digests, flags, and the words of a layer."""

from typing import Any, SupportsIndex, TypeAlias
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from vsbbf.scheduling.steps import SLICE_KEYS

DIGEST_BYTES = 16
SLICE_DIGEST_BYTES = SLICE_KEYS * DIGEST_BYTES

Key: TypeAlias = str | bytes | SupportsIndex | UUID
"""A key may not be a mutable buffer, since a stream could refill that before it is hashed."""

Bytes: TypeAlias = bytes | bytearray | memoryview

Buffer: TypeAlias = Bytes | NDArray[Any]
"""An array among these must be contiguous."""

Flags: TypeAlias = bytearray | memoryview
"""Flags are one byte for each key. The kernel sets it to 1 if the key is present, else 0.

An insert's result has them the other way round, with 1 for a new key, and may hold `core.REFUSED`.
"""

Words: TypeAlias = NDArray[np.uint64]
"""Words are some of a layer's bits, viewed as 64-bit integers."""


def count_ones(words: Words) -> int:
    """Count the set bits in one slice."""
    return int(np.bitwise_count(words).sum(dtype=np.uint32))


def unflagged(digests: Bytes, flags: Flags) -> bytes:
    """Return the digests whose flag is 0."""
    rows = np.frombuffer(digests, np.uint64).reshape(-1, 2)
    return rows.compress(~np.frombuffer(flags, np.bool_), axis=0).tobytes()


def all_flagged(digests: Bytes) -> bytearray:
    return bytearray(b"\1") * (len(digests) // DIGEST_BYTES)


def count_flagged(flags: Flags) -> int:
    """Count the flags that are not 0. For a whole slice, `bytes.count` takes ten times as long."""
    return int(np.count_nonzero(np.frombuffer(flags, np.uint8)))


def spread_flags(flags: bytearray, is_skipped: bytearray, for_skipped: int = 0) -> bytearray:
    """Return a flag for every key, given the flags of the keys that `unflagged` has kept."""
    if len(flags) == len(is_skipped):
        return flags
    spread = np.full(len(is_skipped), for_skipped, np.uint8)
    spread[~np.frombuffer(is_skipped, np.bool_)] = np.frombuffer(flags, np.uint8)
    return bytearray(spread.data)


def flag_beyond_the_first(digests: Bytes, keys: int) -> bytearray:
    """Flag the digests that are not among this many first distinct ones."""
    rows = np.frombuffer(digests, f"V{DIGEST_BYTES}")
    _, first_places, inverse = np.unique(rows, return_index=True, return_inverse=True)
    end = np.sort(first_places)[keys] if keys < len(first_places) else len(rows)
    return bytearray((first_places[inverse] >= end).tobytes())


def count_distinct(digests: Bytes) -> int:
    rows = np.frombuffer(digests, np.uint64).reshape(-1, 2)
    ordered = rows.take(np.lexsort(rows.T), axis=0)
    return int((ordered[1:] != ordered[:-1]).any(axis=1).sum()) + min(len(rows), 1)
