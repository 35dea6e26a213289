"""Encodes a run, which is an exact filter's digests in order, as blocks with checksums."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vsbbf import kernel
from vsbbf.kernel.buffers import Bytes, Words
from vsbbf.kernel.exact_layout import (
    ADDED,
    CHECKSUM_AT,
    REMOVED,
    REMOVED_AT,
    RUN_BLOCK_BYTES,
    RUN_BLOCK_ENTRIES,
)

_BLOCK_WORDS = RUN_BLOCK_BYTES // 8
_REMOVED_WORD = REMOVED_AT // 8
_CHECKSUM_WORD = CHECKSUM_AT // 8


class Entries(NamedTuple):
    """Holds digests as rows of two words, and for each whether it is `ADDED` or `REMOVED`."""

    digests: Words
    states: NDArray[np.uint8]

    @classmethod
    def added(cls, digests: Bytes) -> "Entries":
        rows = np.frombuffer(digests, "<u8").reshape(-1, 2)
        return cls(rows, np.full(len(rows), ADDED, np.uint8))

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def removals(self) -> int:
        return int(np.count_nonzero(self.states == REMOVED))

    def part(self, start: int, stop: int | None = None) -> "Entries":
        return Entries(self.digests[start:stop], self.states[start:stop])

    def take(self, positions: NDArray[np.intp]) -> "Entries":
        return Entries(self.digests.take(positions, axis=0), self.states.take(positions))

    def followed_by(self, other: "Entries") -> "Entries":
        digests = np.concatenate([self.digests, other.digests])
        return Entries(digests, np.concatenate([self.states, other.states]))

    def without_removals(self) -> "Entries":
        return self.take(np.flatnonzero(self.states == ADDED)) if self.removals else self


NO_ENTRIES = Entries.added(b"")


def count_blocks(entries: int) -> int:
    return -(-entries // RUN_BLOCK_ENTRIES)


def encode_blocks(entries: Entries, salt: int, first_number: int) -> Words:
    """Return one row of words for each block. A last one is filled up with its last entry."""
    count = count_blocks(entries.size)
    if missing := count * RUN_BLOCK_ENTRIES - entries.size:
        entries = entries.followed_by(entries.take(np.full(missing, entries.size - 1)))
    blocks = np.empty((count, _BLOCK_WORDS), "<u8")
    blocks[:, :_REMOVED_WORD] = entries.digests.reshape(count, _REMOVED_WORD)
    is_removed = (entries.states == REMOVED).reshape(count, RUN_BLOCK_ENTRIES)
    blocks[:, _REMOVED_WORD] = np.packbits(is_removed, axis=1, bitorder="little").view("<u8")[:, 0]
    # With its place mixed in, a block passes its checksum nowhere else.
    places = np.arange(first_number, first_number + count, dtype=np.uint64) + np.uint64(salt)
    blocks[:, _CHECKSUM_WORD] = _hashes(blocks) ^ places
    return blocks


def as_blocks(data: Bytes) -> Words:
    """Return the whole blocks among these bytes, each as a row of words."""
    words = len(data) // RUN_BLOCK_BYTES * _BLOCK_WORDS
    return np.frombuffer(data, "<u8", words).reshape(-1, _BLOCK_WORDS)


def find_damaged(blocks: Words, salt: int, first_number: int) -> NDArray[np.bool_]:
    """Flag each block that fails its checksum."""
    is_damaged: NDArray[np.bool_] = implied_salts(blocks, first_number) != np.uint64(salt)
    return is_damaged


def decode_blocks(blocks: Words) -> Entries:
    """Return the entries of these blocks, with those that fill a last one up."""
    digests = blocks[:, :_REMOVED_WORD].copy().reshape(-1, 2)
    bitmaps = blocks[:, _REMOVED_WORD : _REMOVED_WORD + 1].copy().view(np.uint8)
    is_removed = np.unpackbits(bitmaps, axis=1, count=RUN_BLOCK_ENTRIES, bitorder="little")
    return Entries(digests, is_removed.reshape(-1) + np.uint8(ADDED))  # `REMOVED` is one more.


def implied_salts(blocks: Words, first_number: int) -> Words:
    """Return for each block the salt with which it would pass its checksum."""
    numbers = np.arange(first_number, first_number + len(blocks), dtype=np.uint64)
    return (_hashes(blocks) ^ blocks[:, _CHECKSUM_WORD]) - numbers


def _hashes(blocks: Words) -> Words:
    starts = np.arange(len(blocks), dtype=np.uint64) * np.uint64(RUN_BLOCK_BYTES)
    hashes = kernel.hash_ranges(blocks, starts, starts + np.uint64(CHECKSUM_AT), True)
    return np.frombuffer(hashes, "<u8")[::2]
