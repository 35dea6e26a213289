"""Implements c/exact.h in Python: an exact filter's write buffer, merges and searches on disk.

A digest's *words* are its two halves, and digests sort by those.
"""

import os
import struct
from bisect import bisect_left

import mmh3
import numpy as np

from vsbbf.kernel.buffers import DIGEST_BYTES, Buffer, Bytes
from vsbbf.kernel.exact_layout import (
    ADDED,
    CHECKSUM_AT,
    NOT_CACHED,
    REMOVED,
    REMOVED_AT,
    RUN_BLOCK_BYTES,
    RUN_BLOCK_ENTRIES,
    SEARCHED,
    UNKNOWN,
    SearchedRun,
)

_WORDS = struct.Struct("<QQ")
_WORD_MASK = 2**64 - 1


def buffer_put(
    slots: Buffer, slot_states: Buffer, seed: int, digests: Buffer, states: Buffer, /
) -> int:
    """Give each digest its state in a hash table, and return how many empty slots that took.

    A state of 0 is skipped. Each other is replaced by 1 if it changed the table, and else by 0.
    """
    table, table_states, wanted, filled = _octets(slots), _octets(slot_states), _octets(states), 0
    for at in np.flatnonzero(wanted).tolist():
        digest = bytes(_octets(digests)[at * DIGEST_BYTES : (at + 1) * DIGEST_BYTES])
        if (slot := _find_slot(table, table_states, seed, digest)) is None:
            raise ValueError("the buffers' sizes do not match")
        before = table_states[slot]
        table[slot * DIGEST_BYTES : (slot + 1) * DIGEST_BYTES] = digest
        table_states[slot], wanted[at] = wanted[at], wanted[at] != before
        filled += not before
    return filled


def buffer_get(
    slots: Buffer, slot_states: Buffer, seed: int, digests: Buffer, states: Buffer, /
) -> None:
    """Replace each state that is `UNKNOWN` by the one in the hash table, if that has the digest."""
    table, table_states = _octets(slots), _octets(slot_states)
    for at, digest in _unknown(digests, states):
        slot = _find_slot(table, table_states, seed, digest)
        if slot is not None and table_states[slot]:
            _octets(states)[at] = table_states[slot]


def merge_entries(
    older: tuple[Buffer, Buffer], newer: tuple[Buffer, Buffer], merged: tuple[Buffer, Buffer], /
) -> int:
    """Merge two pairs of sorted digests and their states into a third, and return its length.

    Where both have a digest, the newer state is kept.
    """
    digests = np.frombuffer(b"".join(_octets(each) for each, _ in (newer, older)), "<u8")
    states = np.frombuffer(b"".join(_octets(each) for _, each in (newer, older)), np.uint8)
    rows, first = np.unique(digests.reshape(-1, 2), axis=0, return_index=True)
    _octets(merged[0])[: rows.nbytes] = rows.tobytes()
    _octets(merged[1])[: len(rows)] = states[first].tobytes()
    return len(rows)


def search_run(
    descriptor: int, run: SearchedRun, digests: Bytes, states: bytearray, may_wait: bool, /
) -> tuple[int, int]:
    """Replace each state that is `UNKNOWN` by the one in a run's file, if that has the digest.

    Return the number of blocks read, and an outcome: `SEARCHED`, the number of a damaged block, or
    `NOT_CACHED` if it would have to wait for the disk and may not. This version always would.
    """
    if not may_wait:
        return 0, NOT_CACHED
    reads, index = 0, np.frombuffer(run.index_words, "<u8")
    for at, digest in _unknown(digests, states):
        words = _WORDS.unpack(digest)
        low = max(int(index.searchsorted(np.uint64(words[0]))) - 1, 0) * run.stride
        high = int(index.searchsorted(np.uint64(words[0]), "right")) * run.stride
        high = min(high, run.blocks)
        while low < high:
            number = (low + high) // 2
            block = os.pread(descriptor, RUN_BLOCK_BYTES, number * RUN_BLOCK_BYTES)
            if len(block) < RUN_BLOCK_BYTES:
                return reads, number
            reads += 1
            entries = list(_WORDS.iter_unpack(block[:REMOVED_AT]))
            below = bisect_left(entries, words)
            is_found = entries[below : below + 1] == [words]
            removed, stored = _WORDS.unpack_from(block, REMOVED_AT)
            checksum, _ = _WORDS.unpack(mmh3.mmh3_x64_128_digest(block[:CHECKSUM_AT]))
            is_intact = checksum ^ (run.salt + number) & _WORD_MASK == stored
            if not is_intact and (run.has_removals or not is_found or words[0] == words[1]):
                return reads, number
            if is_found:
                states[at] = REMOVED if run.has_removals and removed >> below & 1 else ADDED
            if is_found or 0 < below < RUN_BLOCK_ENTRIES:
                break
            low, high = (number + 1, high) if below else (low, number)
    return reads, SEARCHED


def _octets(buffer: Buffer) -> memoryview:
    return np.frombuffer(buffer, np.uint8).data


def _unknown(digests: Buffer, states: Buffer) -> list[tuple[int, bytes]]:
    places, data = np.flatnonzero(np.frombuffer(states, np.uint8) == UNKNOWN), _octets(digests)
    return [
        (at, bytes(data[at * DIGEST_BYTES : (at + 1) * DIGEST_BYTES])) for at in places.tolist()
    ]


def _find_slot(table: memoryview, table_states: memoryview, seed: int, digest: bytes) -> int | None:
    first, second = _WORDS.unpack(digest)
    mixed = first ^ seed
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        mixed = (mixed ^ mixed >> 33) * factor & _WORD_MASK
    mixed = (mixed ^ mixed >> 33) + second & _WORD_MASK
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 & _WORD_MASK
    for tried in range(len(table_states)):
        slot: int = ((mixed ^ mixed >> 32) + tried) % len(table_states)
        if not table_states[slot] or table[slot * DIGEST_BYTES :][:DIGEST_BYTES] == digest:
            return slot
    return None
