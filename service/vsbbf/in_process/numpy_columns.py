"""Hashes a one-dimensional numpy array, with no Python object for a key."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vsbbf import kernel
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.kernel.keys import LONE_SURROGATE, digest_list, invalid_key
from vsbbf.scheduling.steps import SLICE_BYTES, SLICE_KEYS

PART_KEYS = 4 * SLICE_KEYS
"""A column is hashed in parts of this size. Their digests take 1 MiB."""


def digest_array(array: NDArray[Any]) -> Iterable[Bytes]:
    if type(array) is not np.ndarray and np.ma.is_masked(array):
        raise invalid_key(int(np.ma.getmaskarray(array).argmax()), "masked")
    plain = np.asarray(array)
    step = min(PART_KEYS, 4 * SLICE_BYTES // max(plain.itemsize, 1) + 1)  # A slice may be copied.
    slices = (_digest_slice(plain[at : at + step], at) for at in range(0, len(plain), step))
    return slices if plain.dtype.kind in "iuS" else list(slices)


def digest_integers(numbers: NDArray[Any]) -> bytes:
    is_signed = numbers.dtype.kind == "i"
    words = np.ascontiguousarray(numbers, np.int64 if is_signed else np.uint64)
    return kernel.hash_integers(words, is_signed)


def digest_fixed_width(rows: NDArray[np.uint8], lengths: NDArray[Any] | None = None) -> bytes:
    """Hash each row of a contiguous matrix of bytes, up to its length if there are lengths."""
    count, width = rows.shape
    starts = np.arange(count, dtype=np.int64) * width
    return kernel.hash_ranges(
        rows.ravel(), starts, starts + (width if lengths is None else lengths), True
    )


def take_digests(digests: Bytes, indices: NDArray[Any]) -> bytes:
    return np.frombuffer(digests, np.uint64).reshape(-1, 2).take(indices, axis=0).tobytes()


def _digest_slice(part: NDArray[Any], position: int) -> bytes:
    kind = part.dtype.kind
    if kind in "iu":
        return digest_integers(part)
    if kind == "U":
        return _digest_utf32(part, np.strings.str_len(part), position)
    if kind == "S" or (kind == "V" and not part.dtype.names):
        rows = np.ascontiguousarray(part).view(np.uint8).reshape(len(part), part.itemsize)
        return digest_fixed_width(rows, np.strings.str_len(part) if kind == "S" else None)
    if kind == "T":
        # Only numpy's C API can read `StringDType`, so it is converted to fixed-width text. That
        # would drop a key's trailing NULs, if a last character did not protect them.
        try:
            ended = np.strings.add(part, ".")
            lengths = np.strings.str_len(ended)
        except ValueError:  # A value is missing, and the lines below name its position.
            pass
        else:
            return _digest_all_but_last_character(ended, lengths)
    # These hold objects already, or else the first value is no key.
    return digest_list(part.tolist() if kind in "OT" else list(part), position)


def _digest_utf32(part: NDArray[Any], lengths: NDArray[Any], position: int) -> bytes:
    rows = np.require(part, part.dtype.newbyteorder("="), ("C", "A")).view(np.uint32)
    digests = kernel.hash_utf32(rows, lengths.astype(np.int64))
    if (done := len(digests) // DIGEST_BYTES) < len(part):
        raise invalid_key(position + done, LONE_SURROGATE)
    return digests


def _digest_all_but_last_character(texts: NDArray[Any], lengths: NDArray[Any]) -> bytes:
    width = int(lengths.max())
    # Every row becomes as wide as the longest, so a few long keys are set apart by halving.
    if len(texts) > 1 and width * len(texts) > max(SLICE_BYTES, 8 * int(lengths.sum())):
        halves = np.array_split(texts, 2), np.array_split(lengths, 2)
        return b"".join(map(_digest_all_but_last_character, *halves))
    return _digest_utf32(texts.astype(f"U{width}"), lengths - 1, 0)
