"""Implements a generation, which is a chain of layers that divide one error rate among them.

A filter is one generation or, with a window, a ring of them (core.py). A generation promises that a
key is present if any of its layers has it, and that while it may grow, the layers together stay
within the error rate. So each layer has an allowance, and the allowances add up to less than that
rate.

One layer is active, and takes the new keys. An insert first asks the other layers, so that a key is
stored and counted only once. Working out a layer's error rate is too slow to do for each key, so
the generation works out a number of keys that are certainly safe, its `room`, and decides again
when those are used up. It then takes a layer that still has room, or else adds one. If it cannot,
it is over capacity and spreads keys where they do the least harm.

Each decision goes to the journal before the next pause. A replay then sets the same bits in the
same layers without deciding anything.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress

from vsbbf import kernel
from vsbbf.errors import OverBudgetError
from vsbbf.filter.changes import Counted, Grew, Inserted, Journal, LayoutSignal
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing import maths
from vsbbf.filter.sizing.plan import Growth, LayerPlan, next_layer
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes, Flags, unflagged
from vsbbf.memory.budget import Budget, layer_charge
from vsbbf.scheduling.steps import Steps, finish

_SAMPLE_DIGEST_BYTES = 64 * DIGEST_BYTES
_SALT_STEP = 0x9E3779B97F4A7C15
# An overfull chain reconsiders where keys go, and whether it can grow, this often per capacity.
_OVERFLOW_PARTS = 256


class Generation(kernel.GenerationStruct):
    """Holds a chain of layers, and chooses which of them takes new keys."""

    __slots__ = ("_layout_signal", "over_capacity", "salt", "slot")

    def __init__(self, slot: int, number: int, layout_signal: LayoutSignal) -> None:
        self.slot = slot
        self._layout_signal = layout_signal
        self.salt = slot * _SALT_STEP % 2**64
        """The salt makes a window's generations err independently, so that their rates add up."""
        self.number = number
        self.layers: list[Layer] = []
        self.count = self.active = self.room = 0
        self.over_capacity = False

    @property
    def capacity(self) -> int:
        return sum(layer.plan.capacity for layer in self.layers)

    def add_layer(self, plan: LayerPlan, memory: Budget | memoryview) -> Layer:
        self.append(Layer(plan, self.salt, memory))
        return self.layers[-1]

    def append(self, layer: Layer) -> None:
        self._layout_signal()
        self.layers.append(layer)

    def renumber(self, number: int) -> None:
        self._layout_signal()
        self.number = number

    def query(self, digests: Bytes, present: Flags) -> int:
        found = 0
        # The largest layer settles the most keys, which the others then pass over.
        for layer in reversed(self.layers):
            found += layer.query(digests, present)
        return found

    def has_all(self, digests: Bytes) -> bool:
        """Return whether every key of one slice is present."""
        # The first few keys settle it for most batches that have new ones.
        for part in (digests[:_SAMPLE_DIGEST_BYTES], digests[_SAMPLE_DIGEST_BYTES:]):
            keys = len(part) // DIGEST_BYTES
            if keys and self.query(part, bytearray(keys)) < keys:
                return False
        return True

    def insert(
        self,
        digests: Bytes,
        present: Flags,
        error_rate: float,
        growth: Growth | None,
        journal: Journal | None,
    ) -> Steps[None]:
        """Insert one slice and flag the keys that were here already.

        With `growth`, layers are added from its budget to stay within `error_rate`.
        """
        while True:
            if not self.room:
                # Only a key that is certainly new may cause growth.
                self.query(digests, present)
                if 0 not in bytes(present):
                    return
                yield from self._make_room(error_rate, growth, journal)
            active = self.layers[self.active]
            for layer in self.layers:
                if layer is not active:
                    layer.query(digests, present)
            done, added = active.insert(digests, present, self.room)
            self.room -= added
            self.count += added
            if added and journal:
                new = digests[: done * DIGEST_BYTES]
                new = new if added == done else unflagged(new, present[:done])
                journal(Inserted(self.slot, self.active, new))
            if done == len(present):
                return
            digests = memoryview(digests)[done * DIGEST_BYTES :]
            present = memoryview(present)[done:]
            yield

    def has_room_for(self, keys: int) -> bool:
        """Return whether this many new keys fit without growing or going over capacity."""
        if self.over_capacity:
            return keys == 0
        return keys <= self.room or keys <= sum(map(_spare_keys, self.layers))

    def clear(self) -> Steps[None]:
        """Go back to one empty layer."""
        self.forget_active_layer()
        self.count = 0
        while len(self.layers) > 1:
            self._layout_signal()
            yield from self.layers.pop().discard()
        yield from self.layers[0].clear()
        self.over_capacity = False

    def folded(self, plans: Iterator[LayerPlan]) -> Steps[Generation]:
        """Return a generation to take this one's place, with each layer folded to the next plan."""
        generation = Generation(self.slot, self.number, self._layout_signal)
        generation.count, generation.over_capacity = self.count, self.over_capacity
        for layer in self.layers:
            generation.layers.append((yield from layer.folded(next(plans))))
        return generation

    def choose_active_layer(self, strict: bool) -> bool:
        """Make the newest layer that has room the active one, and return whether there is any.

        If `strict`, which is for a filter that may grow, room means room within the allowance.
        """
        for index in reversed(range(len(self.layers))):
            if room := _sure_room(self.layers[index], strict):
                self.active, self.room = index, room
                return True
        return False

    def forget_active_layer(self) -> None:
        """Forget which layer takes keys, after a change to the layers."""
        self.room = 0

    def _make_room(
        self, error_rate: float, growth: Growth | None, journal: Journal | None
    ) -> Steps[None]:
        if self.choose_active_layer(strict=growth is not None):
            return
        if growth is not None:
            plans, free_bytes = [layer.plan for layer in self.layers], growth.budget.free_bytes
            if growth.quota and (wanted := next_layer(plans, error_rate, growth, sys.maxsize)):
                free_bytes = yield from growth.quota(layer_charge(wanted.shape.size_bits // 8))
            plan = next_layer(plans, error_rate, growth, free_bytes)
            with suppress(OverBudgetError):
                if plan is not None:
                    layer = yield from self._grow(plan, growth.budget)
                    if journal:
                        journal(Grew(self.slot, plan))
                    yield from layer.clear()
                    self.active = len(self.layers) - 1
                    self.room = max(_sure_room(layer, strict=True), 1)
                    return
        if journal and not self.over_capacity:
            journal(Counted(self.slot, self.count, True))
        self.over_capacity = True
        if growth is None and len(self.layers) == 1:
            self.active, self.room = 0, sys.maxsize
            return
        # The last layer may be tiny, and once saturated would report every key present.
        self.room = room = self.capacity // _OVERFLOW_PARTS + 1
        rates = [layer.error_rate(after_keys=room) for layer in self.layers]
        self.active = rates.index(min(rates))

    def _grow(self, plan: LayerPlan, budget: Budget) -> Steps[Layer]:
        layer = Layer(plan, self.salt, budget)
        try:
            yield from layer.allocate()
        except BaseException:
            finish(layer.release())
            raise
        self.append(layer)
        return layer


def overfull(plan: LayerPlan, fills: Sequence[float]) -> bool:
    """Return whether these fills show more keys than the capacity, beyond doubt."""
    return _spare_by_fill(plan, fills) < 0


def _spare_by_fill(plan: LayerPlan, fills: Sequence[float]) -> int:
    hashes = sum(compress(plan.shape.block_hashes, plan.shape.sizes))
    margin = 5 * math.sqrt(plan.capacity / min(hashes, 1))  # more than chance accounts for
    return int(plan.capacity + margin - maths.estimated_keys(plan.shape, fills))


def _spare_keys(layer: Layer) -> int:
    """Return how many more keys a layer takes before it is over capacity.

    `count` misses keys that collided, which at high error rates are many, so the fill has a say.
    """
    return max(min(layer.plan.capacity - layer.count, _spare_by_fill(layer.plan, layer.fills())), 0)


def _sure_room(layer: Layer, strict: bool) -> int:
    """Return how many new keys a layer takes before it needs another look.

    If `strict`, it must stay within its allowance even if they set twice the expected bits, or a
    new bit with every probe.
    """
    if layer.count >= layer.plan.capacity:
        return 0
    room = _spare_keys(layer)
    if not strict:
        return math.ceil(room * (1 - layer.plan.allowance) / 2)
    while room and (
        layer.error_rate(after_keys=2 * room) > layer.plan.allowance
        or maths.error_rate_at_worst(layer.shape, layer.fills(), room) > layer.plan.allowance
    ):
        room //= 2
    return room
