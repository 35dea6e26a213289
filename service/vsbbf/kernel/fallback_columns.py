"""Implements c/columns.h in Python.

Each function returns the digests of a column's keys, and stops before a key that is not valid.
Integers, positions and lengths are 64-bit words in the machine's byte order.
"""

import struct

import mmh3
import numpy as np

from vsbbf.kernel.buffers import Buffer

_VIEW = struct.Struct("=IIII")
_VIEW_INLINE_BYTES = 12


def hash_integers(words: Buffer, is_signed: bool, /) -> bytes:
    """Hash each integer as its decimal text."""
    numbers = np.frombuffer(words, np.int64 if is_signed else np.uint64).tolist()
    return _digests([b"%d" % number for number in numbers])


def hash_ranges(data: Buffer, starts: Buffer, stops: Buffer, is_wide: bool, /) -> bytes:
    """Hash the keys that lie in `data` from each start to its stop.

    Unless `is_wide`, those positions have 32 bits.
    """
    keys, octets = [], np.frombuffer(data, np.uint8)
    for start, stop in zip(_words(starts, is_wide), _words(stops, is_wide), strict=True):
        if not start <= stop <= len(octets):
            break
        keys.append(octets[start:stop].tobytes())
    return _digests(keys)


def hash_views(views: Buffer, buffers: tuple[Buffer, ...], /) -> bytes:
    """Hash Arrow's 16-byte views, each of which holds a short key or points into a buffer."""
    keys, raw = [], bytes(views)
    for at in range(0, len(raw), _VIEW.size):
        size, _, index, offset = _VIEW.unpack_from(raw, at)
        if size <= _VIEW_INLINE_BYTES:
            keys.append(raw[at + 4 : at + 4 + size])
        elif index < len(buffers) and offset + size <= len(buffers[index]):
            keys.append(bytes(buffers[index][offset : offset + size]))
        else:
            break
    return _digests(keys)


def hash_utf32(rows: Buffer, lengths: Buffer, /) -> bytes:
    """Hash as UTF-8 the first code points of each row. All rows have the same width."""
    keys, counts, points = [], _words(lengths), np.frombuffer(rows, np.uint32).astype("<u4")
    width = len(points) // max(len(counts), 1)
    for row, length in enumerate(counts):
        if length > width:
            break
        try:
            keys.append(points[row * width :][:length].tobytes().decode("utf-32-le").encode())
        except UnicodeDecodeError:
            break
    return _digests(keys)


def _words(buffer: Buffer, is_wide: bool = True) -> list[int]:
    words: list[int] = np.frombuffer(buffer, np.uint64 if is_wide else np.uint32).tolist()
    return words


def _digests(keys: list[bytes]) -> bytes:
    return b"".join(map(mmh3.mmh3_x64_128_digest, keys))
