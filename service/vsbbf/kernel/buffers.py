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
