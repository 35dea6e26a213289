"""The two kinds of buffer that a batch travels in: digests in, flags out."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from vsbbf.scheduling.steps import SLICE_KEYS

DIGEST_BYTES = 16
SLICE_DIGEST_BYTES = SLICE_KEYS * DIGEST_BYTES

Bytes: TypeAlias = bytes | bytearray | memoryview

Flags: TypeAlias = bytearray | memoryview
"""One byte for each key, 0 or 1."""

Words: TypeAlias = NDArray[np.uint64]
"""Some of a layer's bits, viewed as 64-bit words."""


def count_ones(words: Words) -> int:
    """The set bits in one slice."""
    return int(np.bitwise_count(words).sum(dtype=np.uint32))


def unflagged(digests: Bytes, flags: Flags) -> bytes:
    """The digests whose flag is 0."""
    rows = np.frombuffer(digests, np.uint64).reshape(-1, 2)
    return rows.compress(~np.frombuffer(flags, np.bool_), axis=0).tobytes()


def all_flagged(digests: Bytes) -> bytearray:
    return bytearray(b"\1") * (len(digests) // DIGEST_BYTES)
