"""Hashes an Arrow column in each of its layouts, with no Python object for a key."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vsbbf import kernel
from vsbbf.errors import InvalidKeyError
from vsbbf.in_process.arrow_interface import ArrowChunk, ArrowType
from vsbbf.in_process.numpy_columns import (
    PART_KEYS,
    digest_fixed_width,
    digest_integers,
    take_digests,
)
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.kernel.keys import invalid_key

STRUCT = "+s"

_RUN_ENDS = "+r"
_INTEGERS = dict(zip("cCsSiIlL", ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), strict=True))
_OFFSETS = {"u": np.int32, "z": np.int32, "U": np.int64, "Z": np.int64}
_VIEWS = ("vu", "vz")
_FIXED_WIDTH = "w:"
_UUID = "arrow.uuid"
_OTHER_VALUES = {"n": "null", "b": "a boolean", "d": "a decimal", "t": "a date, time or duration"}
_OTHER_VALUES |= dict.fromkeys("efg", "a float")
_HEX_PAIRS = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)
_UUID_DIGIT_PLACES = [at for at in range(36) if at not in (8, 13, 18, 23)]


class _Slice(NamedTuple):
    """Holds the digests of some values. Those of nulls mean nothing."""

    digests: bytes
    nulls: NDArray[np.bool_] | None


def find_non_key(kind: ArrowType) -> str | None:
    """Return what a column of this type holds if that is not keys, and otherwise None."""
    if kind.extension not in (None, _UUID, "arrow.json"):
        return f"of the Arrow extension type {kind.extension!r}"
    if kind.dictionary:
        return find_non_key(kind.dictionary)
    if kind.format == _RUN_ENDS:
        return find_non_key(kind.children[1])
    if kind.format in (*_INTEGERS, *_OFFSETS, *_VIEWS) or kind.format.startswith(_FIXED_WIDTH):
        return None
    return _OTHER_VALUES.get(kind.format[:1], f"of the Arrow type {kind.format!r}")


def digest_chunks(kind: ArrowType, chunks: list[ArrowChunk]) -> Iterable[Bytes]:
    if (non_key := find_non_key(kind)) and any(chunk.length for chunk in chunks):
        raise invalid_key(0, non_key)
    may_fail = kind.dictionary or kind.children or any(chunk.may_have_nulls for chunk in chunks)
    return list(_digest_slices(chunks)) if may_fail else _digest_slices(chunks)


def _digest_slices(chunks: list[ArrowChunk]) -> Iterator[Bytes]:
    position, hasher = 0, _ChunkHasher()
    for chunk in chunks:
        for digests, nulls in hasher.slices(chunk):
            if nulls is not None and nulls.any():
                raise invalid_key(position + int(nulls.argmax()), "null")
            position += len(digests) // DIGEST_BYTES
            yield digests


class _ChunkHasher:
    """Hashes the chunks of one column. They often share a dictionary, which is hashed only once."""

    def __init__(self) -> None:
        self._last_values: tuple[ArrowChunk, _Slice] | None = None

    def slices(self, chunk: ArrowChunk) -> Iterator[_Slice]:
        # Each call for views takes hold of all their buffers, so many buffers need longer slices.
        end, step = chunk.offset + chunk.length, max(PART_KEYS, 16 * chunk.buffer_count)
        for start in range(chunk.offset, end, step):
            stop = min(start + step, end)
            nulls = chunk.nulls(start, stop)
            if chunk.kind.dictionary or chunk.kind.format == _RUN_ENDS:
                yield _look_up(self._values(chunk), _indices(chunk, start, stop), nulls)
            else:
                yield _Slice(_digest_plain(chunk, start, stop, nulls), nulls)

    def _values(self, encoded: ArrowChunk) -> _Slice:
        """Hash the values that an encoded chunk points to. A null matters only where it is used."""
        values = encoded.dictionary() if encoded.kind.dictionary else encoded.child(1)
        if self._last_values is None or not values.is_same_as(self._last_values[0]):
            parts = list(_ChunkHasher().slices(values))
            nulls = [
                np.zeros(len(digests) // DIGEST_BYTES, np.bool_) if flags is None else flags
                for digests, flags in parts
            ]
            digests = b"".join(part.digests for part in parts)
            self._last_values = values, _Slice(digests, np.concatenate(nulls) if parts else None)
        return self._last_values[1]


def _indices(chunk: ArrowChunk, start: int, stop: int) -> NDArray[np.intp]:
    if chunk.kind.dictionary:
        return chunk.buffer(1, _INTEGERS[chunk.kind.format], start, stop).astype(np.intp)
    ends = chunk.child(0)
    run_ends = ends.buffer(1, _INTEGERS[ends.kind.format], ends.offset, ends.offset + ends.length)
    return run_ends.searchsorted(np.arange(start, stop, dtype=run_ends.dtype), side="right")


def _look_up(values: _Slice, indices: NDArray[np.intp], nulls: NDArray[np.bool_] | None) -> _Slice:
    missing = (indices < 0) | (indices >= len(values.digests) // DIGEST_BYTES)
    if nulls is not None:
        missing |= nulls
    if values.nulls is not None:
        missing |= values.nulls.take(indices, mode="clip")
    known = values.digests or bytes(DIGEST_BYTES)
    return _Slice(take_digests(known, np.where(missing, 0, indices)), missing)


def _digest_plain(
    chunk: ArrowChunk, start: int, stop: int, nulls: NDArray[np.bool_] | None
) -> bytes:
    layout = chunk.kind.format
    if layout in _INTEGERS:
        digests = digest_integers(chunk.buffer(1, _INTEGERS[layout], start, stop))
    elif layout in _OFFSETS:
        offsets = chunk.buffer(1, _OFFSETS[layout], start, stop + 1)
        data = chunk.buffer(2, np.uint8, 0, int(offsets[-1]))
        digests = kernel.hash_ranges(data, offsets[:-1], offsets[1:], offsets.itemsize == 8)
    elif layout in _VIEWS:
        views = chunk.buffer(1, np.uint8, start * 16, stop * 16)
        if nulls is not None:  # The view of a null may point anywhere.
            views = views * ~nulls.repeat(16)
        digests = kernel.hash_views(views, chunk.variadic_buffers)
    else:
        width = int(layout.removeprefix(_FIXED_WIDTH))
        rows = chunk.buffer(1, np.uint8, start * width, stop * width).reshape(stop - start, width)
        digests = digest_fixed_width(_uuid_text(rows) if chunk.kind.extension == _UUID else rows)
    if len(digests) != (stop - start) * DIGEST_BYTES:
        raise InvalidKeyError("the Arrow column is damaged: a value lies outside its buffers")
    return digests


def _uuid_text(rows: NDArray[np.uint8]) -> NDArray[np.uint8]:
    text = np.full((len(rows), 36), ord("-"), np.uint8)
    text[:, _UUID_DIGIT_PLACES] = _HEX_PAIRS[rows].view(np.uint8)
    return text
