"""Holds an exact filter's bits, decides what size they should have, and builds them anew.

The bits promise only that every key in the set passes them. They are one layer, which never grows
and never loses a bit. A rebuild fills a second layer from a snapshot of the keys, while every new
key goes into both, and then swaps that in.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from vsbbf.disk.exact.digest_set import KeySnapshot
from vsbbf.disk.exact.merging import Stream
from vsbbf.disk.exact.storage import ExactStorage, FilterThreads
from vsbbf.disk.format.run_blocks import Entries
from vsbbf.errors import InvalidSpecError
from vsbbf.filter.core import Core
from vsbbf.filter.sizing.exact import capacity_for, resized
from vsbbf.filter.sizing.plan import Plan
from vsbbf.filter.spec import MIN_BITS
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.memory.budget import EXACT_BOOKKEEPING_BYTES
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import SLICE_KEYS, Steps, finish

_WORTHWHILE_RATIO = 1.2
"""A size has to differ by this much to be worth a rebuild by itself."""
_STALE_SHARE_AT_REST = 1 / 10
_STALE_SHARE_WHILE_BUSY = 1 / 4
_PARTS_AT_ONCE = 8


class ExactBits:
    """Keeps one filter's bits in shape."""

    def __init__(self, storage: ExactStorage, plan: Plan) -> None:
        """Take the memory of this plan, without touching it."""
        self._storage, self._budget = storage, storage.budget
        self._cores: list[Core] = []
        """These hold memory. Beside `core`, there may be one that is coming or going."""
        self._next: Core | None = None
        """A rebuild is filling these bits."""
        self._least_bytes = self._reserved_bytes = 0
        self.core = self._allocate(plan)
        self.reserve(plan)

    @property
    def charged_bytes(self) -> int:
        return sum(core.charged_bytes for core in self._cores) + self._reserved_bytes

    @property
    def room_bytes(self) -> int:
        """Return the most that a plan may cost if it takes the place of these bits."""
        return self._budget.free_bytes + self._reserved_bytes + self.core.plan.charged_bytes

    def reserve(self, *plans: Plan) -> None:
        """Stay charged for the largest of these plans, even while the bits are smaller.

        A start needs the memory of the recorded plan, so no other filter may take that.
        """
        self._least_bytes = max(map(_bits_charge, plans), default=0)
        self._update_reservation()

    def flag(self, digests: Bytes) -> bytearray:
        """Return the keys' states: `UNKNOWN` for those that pass the bits, and else 0."""
        states = bytearray(len(digests) // DIGEST_BYTES)
        self.core.generations[0].query(digests, states)
        return states

    def add(self, digests: Bytes) -> None:
        _set_bits(self.core, digests)
        if self._next:
            _set_bits(self._next, digests)

    def add_entries(self, entries: Entries) -> Steps[None]:
        return _add_entries(self.core, entries)

    async def add_stream(self, stream: Stream, threads: FilterThreads) -> None:
        await _add_stream(self.core, stream, threads)

    def stale_keys(self, keys: int) -> int:
        """Return about how many removed keys still have their bits."""
        return max(self.core.generations[0].layers[0].count - keys, 0)

    def is_too_small(self, plan: Plan, keys: int) -> bool:
        return self.core.plan.capacity < max(plan.capacity, keys if plan.on_full == "grow" else 0)

    def best_plan(self, plan: Plan, keys: int, is_at_rest: bool) -> Plan:
        """Return the size for this many keys, or what the budget has room for instead."""
        wanted = plan
        with suppress(InvalidSpecError):
            if (capacity := capacity_for(plan, keys, is_at_rest)) > plan.capacity:
                wanted = resized(plan, capacity)
            # Growth leaves an eighth of the room, for the indexes and the buffers.
            most_bytes = max(self.room_bytes * 7 // 8, min(plan.charged_bytes, self.room_bytes))
            if wanted.charged_bytes <= max(most_bytes, self.core.plan.charged_bytes):
                return wanted
            if most_bytes > self.core.plan.charged_bytes:
                return resized(plan, most_bytes=most_bytes)
        return self.core.plan

    def is_rebuild_due(self, plan: Plan, keys: int, is_at_rest: bool) -> bool:
        capacity, stale = self.core.plan.capacity, self.stale_keys(keys)
        # A rebuild takes time for the size too, so a few keys in a large filter are not enough.
        if stale > _STALE_SHARE_WHILE_BUSY * max(keys, capacity / 8):
            return True
        if is_at_rest and stale > _STALE_SHARE_AT_REST * max(keys, capacity / 100):
            return True
        is_too_small = self.is_too_small(plan, keys)
        if not (is_at_rest or is_too_small):
            return False
        best = self.best_plan(plan, keys, is_at_rest)
        if is_too_small:
            return best.capacity >= min(max(keys, plan.capacity), capacity * _WORTHWHILE_RATIO)
        return best.capacity * _WORTHWHILE_RATIO < capacity

    async def rebuild(
        self, plan: Plan, snapshot: Callable[[], Awaitable[KeySnapshot]], threads: FilterThreads
    ) -> None:
        """Build the bits by a plan that there is room for. Only one call may be under way."""
        if _bits_charge(plan) > self._budget.free_bytes + self._reserved_bytes:
            # The old bits have to go first. Meanwhile every key is looked for on disk.
            stand_in = self._bits_that_pass_all()
            self._update_reservation(_bits_charge(plan))
            await self._swap_in(stand_in)
        core = self._allocate(plan)
        try:
            await run_cooperatively(core.layers[0].clear())
            self._next = core
            await _add_stream(core, (await snapshot()).stream(), threads)
            await self._swap_in(core)
        finally:
            self._next = None
            if self.core is not core:
                finish(self._release(core))

    def require_room(self, plan: Plan) -> None:
        if (missing_bytes := plan.charged_bytes - self.room_bytes) > 0:
            needed_bytes = missing_bytes + self._budget.free_bytes
            raise self._budget.refusal(needed_bytes, "Ask for less, or drop or shrink a filter")

    def prepare(self, plan: Plan, keys: int) -> Steps[None]:
        """Size bits that are still untouched for the keys to come, and make them resident."""
        best = self.best_plan(plan, keys, is_at_rest=True)
        if best.capacity > plan.capacity:
            old, self.core = self.core, self._allocate(best)
            finish(self._release(old))
        yield from self.core.layers[0].clear()

    def release(self) -> Steps[None]:
        self.reserve()
        return self._release(self.core)

    def _allocate(self, plan: Plan) -> Core:
        with self._budget.overdrawn():  # by the bits that pass all, at most
            self._cores.append(core := Core.allocate(plan, self._budget, self._storage.clock))
        self._update_reservation()
        return core

    def _release(self, core: Core) -> Steps[None]:
        try:
            yield from core.release()
        finally:
            self._cores.remove(core)
            self._update_reservation()

    def _update_reservation(self, least_bytes: int = 0) -> None:
        held_bytes = sum(_bits_charge(core.plan) for core in self._cores)
        reserved_bytes = max(max(least_bytes, self._least_bytes) - held_bytes, 0)
        with self._budget.overdrawn():
            self._budget.take(reserved_bytes - self._reserved_bytes)
        self._reserved_bytes = reserved_bytes

    def _bits_that_pass_all(self) -> Core:
        core = self._allocate(replace(self.core.plan, capacity=1, layer_bits=MIN_BITS, hashes=1.0))
        try:
            finish((layer := core.layers[0]).allocate())
        except BaseException:
            finish(self._release(core))
            raise
        layer.absorb(0, 0, np.full(MIN_BITS // 64, 2**64 - 1, np.uint64))
        return core

    async def _swap_in(self, core: Core) -> None:
        self.core.layout_signal()
        old, self.core, self._next = self.core, core, None
        await run_cooperatively(self._release(old))


def _bits_charge(plan: Plan) -> int:
    return plan.charged_bytes - EXACT_BOOKKEEPING_BYTES


def _set_bits(core: Core, digests: Bytes) -> None:
    keys = len(digests) // DIGEST_BYTES
    core.generations[0].layers[0].insert(digests, bytearray(keys), keys)


def _add_entries(core: Core, entries: Entries) -> Steps[None]:
    digests = entries.without_removals().digests
    for start in range(0, len(digests), SLICE_KEYS):
        _set_bits(core, digests[start : start + SLICE_KEYS].tobytes())
        yield


async def _add_stream(core: Core, stream: Stream, threads: FilterThreads) -> None:
    # Only the event loop sets bits, since two threads could overwrite each other's.
    while parts := await threads.run(lambda: list(islice(stream, _PARTS_AT_ONCE))):
        await run_cooperatively(step for each in parts for step in _add_entries(core, each))
