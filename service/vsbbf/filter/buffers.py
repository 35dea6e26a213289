"""The two kinds of buffer that a batch travels in: digests in, flags out."""

from typing import TypeAlias

import numpy as np

DIGEST_BYTES = 16

Bytes: TypeAlias = bytes | bytearray | memoryview

Flags: TypeAlias = bytearray | memoryview
"""One byte for each key, 0 or 1."""


def unflagged(digests: Bytes, flags: Flags) -> bytes:
    """The digests whose flag is 0."""
    rows = np.frombuffer(digests, np.uint64).reshape(-1, 2)
    return rows.compress(~np.frombuffer(flags, np.bool_), axis=0).tobytes()


def all_flagged(digests: Bytes) -> bytearray:
    return bytearray(b"\1") * (len(digests) // DIGEST_BYTES)
