"""Sorts and merges streams of entries. A stream yields them in ascending order, in parts."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np

from vsbbf import kernel
from vsbbf.disk.format.run_blocks import NO_ENTRIES, Entries
from vsbbf.kernel.exact_layout import RUN_BLOCK_ENTRIES

Stream: TypeAlias = Iterator[Entries]

_PART_ENTRIES = 256 * RUN_BLOCK_ENTRIES


def sort_table(table: Entries) -> Stream:
    """Yield the entries of a write buffer's table in order."""
    entries = table.take(np.flatnonzero(table.states != 0))
    # Sorting numbers is several times faster than sorting by them. So each digest's first bits
    # and its position are packed into one number, which will do unless those bits are tied.
    position_mask = np.uint64((1 << entries.size.bit_length()) - 1)
    packed = entries.digests[:, 0] & ~position_mask
    packed |= np.arange(entries.size, dtype=np.uint64)
    packed.sort()
    if ((packed[1:] ^ packed[:-1]) <= position_mask).any():
        order = np.lexsort(entries.digests.T[::-1])
    else:
        order = (packed & position_mask).view(np.intp)
    del packed, table
    for start in range(0, len(order), _PART_ENTRIES):
        yield entries.take(order[start : start + _PART_ENTRIES])


def merge_streams(streams: Sequence[Stream], keep_removals: bool) -> Stream:
    """Merge streams, of which the oldest comes first. For each digest, the newest one decides."""
    # The newer streams are the shorter ones, so this order moves the fewest entries twice.
    merged = reduce(_merge_two, reversed(streams)) if streams else iter(())
    return merged if keep_removals else map(Entries.without_removals, merged)


def _merge_two(newer: Stream, older: Stream) -> Stream:
    old = new = NO_ENTRIES
    while True:
        old, new = _refilled(old, older), _refilled(new, newer)
        if not (old.size and new.size):
            break
        # Up to the lower of their last digests, neither stream has anything more to come.
        bound = min(old.digests[-1].tolist(), new.digests[-1].tolist())
        old_size, new_size = _count_up_to(old, bound), _count_up_to(new, bound)
        size = old_size + new_size
        merged = Entries(np.empty((size, 2), np.uint64), np.empty(size, np.uint8))
        size = kernel.merge_entries(old.part(0, old_size), new.part(0, new_size), merged)
        yield merged.part(0, size)
        old, new = old.part(old_size), new.part(new_size)
    yield old if old.size else new
    yield from older if old.size else newer


def _refilled(entries: Entries, stream: Stream) -> Entries:
    return entries if entries.size else next((each for each in stream if each.size), NO_ENTRIES)


def _count_up_to(entries: Entries, bound: list[int]) -> int:
    return bisect_right(range(entries.size), bound, key=lambda at: entries.digests[at].tolist())
