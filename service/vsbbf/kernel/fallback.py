"""Implements the kernel in numpy and mmh3, for machines without a compiler and as an oracle.

Every function gives exactly what its namesake in c/native.c gives.
"""

from __future__ import annotations

import re
import sys
from array import array
from typing import cast

import mmh3
import numpy as np
from numpy.typing import NDArray

from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes, Flags
from vsbbf.kernel.fallback_columns import hash_integers as hash_integers
from vsbbf.kernel.fallback_columns import hash_ranges as hash_ranges
from vsbbf.kernel.fallback_columns import hash_utf32 as hash_utf32
from vsbbf.kernel.fallback_columns import hash_views as hash_views
from vsbbf.kernel.fallback_exact import buffer_get as buffer_get
from vsbbf.kernel.fallback_exact import buffer_put as buffer_put
from vsbbf.kernel.fallback_exact import merge_entries as merge_entries
from vsbbf.kernel.fallback_exact import search_run as search_run
from vsbbf.kernel.fallback_resp import encode_replies as encode_replies
from vsbbf.kernel.fallback_resp import hash_arguments as hash_arguments
from vsbbf.kernel.fallback_resp import hash_commands as hash_commands
from vsbbf.kernel.fallback_resp import skip_arguments as skip_arguments
from vsbbf.kernel.fallback_shared import AttachedStruct as AttachedStruct
from vsbbf.kernel.fallback_shared import ViewStruct as ViewStruct
from vsbbf.kernel.fallback_shared import publish_word as publish_word
from vsbbf.kernel.fallback_structs import CoreStruct as CoreStruct
from vsbbf.kernel.fallback_structs import FilterStruct as FilterStruct
from vsbbf.kernel.fallback_structs import GenerationStruct as GenerationStruct
from vsbbf.kernel.fallback_structs import LayerStruct as LayerStruct
from vsbbf.kernel.fallback_structs import StateStruct as StateStruct
from vsbbf.kernel.layer_table import MASKS, OFFSETS, ONES, POINT_BITS
from vsbbf.scheduling.steps import SLICE_BYTES

_REMIX = np.uint64(0xD6E8FEB86659FD93)
_STRING = rb'[ \t\r\n]*+"[ !#-\[\]-\x7f]*+"[ \t\r\n]*+'
_STRINGS = re.compile(rb"[ \t\r\n]*+\[%s(?:,%s)*+\]" % (_STRING, _STRING))


def query(table: array[int], bits: memoryview, digests: Bytes, present: Flags, /) -> int:
    """Flag the unflagged keys that the layer may hold, and return how many those are."""
    keys, _, _, missing = _probe(table, bits, digests, present)
    found = keys[~missing.any(axis=1)]
    np.frombuffer(present, np.uint8)[found] = 1
    return len(found)


def insert(
    table: array[int], bits: memoryview, digests: Bytes, present: Flags, limit: int, /
) -> tuple[int, int]:
    """Set the bits of the unflagged keys in order, and flag those that changed none.

    Stops after `limit` new keys. Returns how many keys it dealt with and how many were new.
    """
    if bits.readonly:
        raise TypeError("the bits are read-only")
    keys, blocks, positions, missing = _probe(table, bits, digests, present)
    if limit <= 0:
        return 0, 0
    # A clear bit is flipped by the first key of the batch that probes it.
    flipped, first = np.unique(positions[missing], return_index=True)
    flippers = keys[np.nonzero(missing)[0][first]]
    new = np.unique(flippers)[:limit]
    done = int(new[-1]) + 1 if len(new) == limit else len(present)

    reached = flippers < done
    flipped = flipped[reached]
    np.bitwise_or.at(
        np.frombuffer(bits, np.uint8), flipped >> 3, (1 << (flipped & 7)).astype(np.uint8)
    )
    ones = np.frombuffer(table, np.int64)[ONES:]
    ones += np.bincount(blocks[missing][first][reached], minlength=POINT_BITS)
    flags = np.frombuffer(present, np.uint8)
    flags[keys[keys < done]] = 1
    flags[new] = 0
    return done, len(new)


def _probe(
    table: array[int], bits: memoryview, digests: Bytes, present: Flags
) -> tuple[NDArray[np.intp], NDArray[np.intc], NDArray[np.uint64], NDArray[np.bool_]]:
    """Return the unflagged keys and, for each probe, its block, its position and if it is clear."""
    words = np.frombuffer(table, np.uint64)
    offsets, masks = words[OFFSETS:MASKS], words[MASKS:ONES]
    if int((offsets + masks).max()) // 8 >= len(bits):
        raise ValueError("the table does not fit the bits")
    if len(digests) != len(present) * DIGEST_BYTES:
        raise ValueError("there must be one flag for each digest")

    end, stride, salt = table[:OFFSETS]
    keys = np.flatnonzero(np.frombuffer(present, np.uint8) == 0)
    halves = np.frombuffer(digests, "<u8").reshape(-1, 2)[keys]
    h1, h2 = halves[:, :1], halves[:, 1:]
    rounds = np.arange(-(-end // stride), dtype=np.uint64)

    u = h2 >> 32
    points = u * (stride >> 32) + (u * (stride & 0xFFFFFFFF) >> 32) + rounds * stride
    # Below 2**53 a float is exact, so its exponent is the highest set bit.
    blocks = np.frexp(((np.minimum(points, end) ^ end) | 1).astype(np.float64))[1] - 1

    mixed = h1 + salt + rounds * (h2 | 1)
    mixed = (mixed ^ mixed >> 32) * _REMIX
    positions = offsets[blocks] + ((mixed ^ mixed >> 32) & masks[blocks])
    values = np.frombuffer(bits, np.uint8)[positions >> 3] >> (positions & 7) & 1
    return keys, blocks, positions, (values == 0) & (masks[blocks] != 0)


def hash_lines(
    body: bytes | bytearray, start: int, max_keys: int, max_key_bytes: int, /
) -> tuple[bytes, int]:
    """Return the digests of a slice of lines from `start`, and the offset after them.

    A slice ends with `max_keys` keys, with `SLICE_BYTES`, or before a key that is too long.
    """
    digests: list[bytes] = []
    end = min(len(body), start + SLICE_BYTES)
    while start < end and len(digests) < max_keys:
        feed = body.find(b"\n", start)
        stop = feed if feed >= 0 else len(body)
        if len(key := body[start:stop].removesuffix(b"\r")) > max_key_bytes:
            break
        digests.append(mmh3.mmh3_x64_128_digest(key))
        start = min(stop + 1, len(body))
    return b"".join(digests), start


def hash_prefixed(
    body: bytes | bytearray, start: int, max_keys: int, max_key_bytes: int, /
) -> tuple[bytes, int]:
    """Do as `hash_lines` does for length-prefixed keys, and stop before an incomplete one."""
    digests: list[bytes] = []
    end = start + SLICE_BYTES
    while start < end and len(digests) < max_keys:
        stop = start + 4 + int.from_bytes(body[start : start + 4], "little")
        if stop > min(len(body), start + 4 + max_key_bytes):
            break
        digests.append(mmh3.mmh3_x64_128_digest(body[start + 4 : stop]))
        start = stop
    return b"".join(digests), start


def hash_strings(text: Bytes, max_key_bytes: int, /) -> bytes | None:
    """Hash a JSON array, or return None unless it holds only strings that fit, and at least one.

    They must be ASCII without escapes, and the text must end with the array's bracket.
    """
    if not _STRINGS.fullmatch(text):
        return None
    return hash_keys([*bytes(text).split(b'"')[1::2]], max_key_bytes)


def hash_keys(keys: list[object], max_key_bytes: int = sys.maxsize, /) -> bytes | None:
    """Hash keys, or return None unless each is text, plain bytes or a 64-bit int, and fits."""
    digests = []
    for key in keys:
        if type(key) is bytes:
            data = key
        elif type(key) is int and -(2**63) <= key < 2**63:
            data = b"%d" % key
        elif issubclass(type(key), str):
            try:
                data = str.encode(cast(str, key))
            except UnicodeEncodeError:
                return None
        else:
            return None
        if len(data) > max_key_bytes:
            return None
        digests.append(mmh3.mmh3_x64_128_digest(data))
    return b"".join(digests)


def encode_flags(flags: Bytes, /) -> bytes:
    """Encode the flags as JSON booleans with commas between them."""
    return b",".join([b"true" if flag else b"false" for flag in flags])
