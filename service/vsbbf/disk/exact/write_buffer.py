"""Holds an exact filter's latest changes in a hash table, until they are written to a run."""

import secrets

import numpy as np

from vsbbf import kernel
from vsbbf.disk.format.run_blocks import Entries
from vsbbf.kernel.buffers import DIGEST_BYTES, Buffer, Bytes
from vsbbf.memory.budget import Budget
from vsbbf.memory.pages import zeroed

MAX_SLOTS = 1 << 19
"""A buffer of this size takes 8.5 MiB, and 349,525 keys."""
_FREE_SLOTS = 128
"""A filter's bookkeeping pays for a buffer of this size."""
_SLOT_BYTES = DIGEST_BYTES + 1
_GROWTH_FACTOR = 4


class WriteBuffer:
    """Maps digests to their states, and charges its table to the budget."""

    def __init__(self, budget: Budget) -> None:
        self.entries = self.charged_bytes = 0
        self._budget, self._seed = budget, 0
        self._table = _empty_table(1)

    def has_room_for(self, keys: int) -> bool:
        """Return whether this many more fit in its largest size and in its share of the budget."""
        slots = _slots_for(self.entries + keys)
        return slots <= self._table.size or self._may_grow_to(slots)

    def put(self, digests: Bytes, state: int) -> bytearray:
        """Give keys a state, and flag those for which that is a change.

        This never fails for lack of budget. Whoever overdraws that must write the buffer out.
        """
        states = bytearray([state]) * (len(digests) // DIGEST_BYTES)
        if (slots := _slots_for(self.entries + len(states))) > self._table.size:
            generous = min(self._table.size * _GROWTH_FACTOR, MAX_SLOTS)
            self._resize(max(slots, generous) if self._may_grow_to(generous) else slots)
        self.entries += kernel.buffer_put(*self._table, self._seed, digests, states)
        return states

    def get(self, digests: Buffer, states: bytearray) -> None:
        """Replace each state that is `UNKNOWN`, if the buffer has the key."""
        kernel.buffer_get(*self._table, self._seed, digests, states)

    def table(self, copy: bool = False) -> Entries:
        """Return the slots, of which those with a state of 0 are empty."""
        digests, states = self._table
        return Entries(digests.copy(), states.copy()) if copy else self._table

    def release(self) -> None:
        """Give the charge back. The memory follows once no thread reads the table."""
        self._budget.give(self.charged_bytes)
        self.charged_bytes = 0

    def _may_grow_to(self, slots: int) -> bool:
        # Half of what is free stays for the other filters.
        return slots <= MAX_SLOTS and _charge(slots) <= self._budget.free_bytes // 2

    def _resize(self, slots: int) -> None:
        table, seed = _empty_table(slots), secrets.randbits(64)
        kernel.buffer_put(*table, seed, self._table.digests, self._table.states.copy())
        with self._budget.overdrawn():
            self._budget.take(_charge(slots) - self.charged_bytes)
        self._table, self._seed, self.charged_bytes = table, seed, _charge(slots)


def _empty_table(slots: int) -> Entries:
    memory = zeroed(slots * _SLOT_BYTES)
    digests = np.frombuffer(memory, np.uint64, 2 * slots).reshape(-1, 2)
    return Entries(digests, np.frombuffer(memory, np.uint8, offset=digests.nbytes))


def _slots_for(entries: int) -> int:
    """Return the least power of two that is at most two thirds full with these."""
    return max(1 << (entries * 3 // 2).bit_length(), _FREE_SLOTS)


def _charge(slots: int) -> int:
    return slots * _SLOT_BYTES if slots > _FREE_SLOTS else 0
