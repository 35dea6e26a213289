"""Works out the filter that a spec would build, and the layers that it grows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import NamedTuple

from vsbbf.errors import FilterExistsError, InvalidSpecError, OverBudgetError, quote
from vsbbf.filter.sizing import maths
from vsbbf.filter.sizing.shape import WORD_BITS, Shape
from vsbbf.filter.spec import (
    MAX_BITS,
    MAX_CAPACITY,
    MAX_ERROR_RATE,
    MIN_BITS,
    MIN_ERROR_RATE,
    OnFull,
    Spec,
    Window,
)
from vsbbf.memory.budget import (
    EXACT_BOOKKEEPING_BYTES,
    FILTER_BOOKKEEPING_BYTES,
    Budget,
    layer_bytes_within,
    layer_charge,
)
from vsbbf.scheduling.steps import Steps
from vsbbf.units import format_size

# A growing filter divides its error rate into an allowance for each layer. Most filters never
# grow, so the first layer gets nearly all of it and each later one a part of what is left.
FIRST_LAYER_SHARE = 0.96
NEXT_LAYER_SHARE = 1 / 8
# A layer is sized for less than its allowance, so that chance rarely fills it before capacity.
HEADROOM = 0.9
# Every layer slows queries, and small ones cost little memory, so those grow in larger strides.
SMALL_CAPACITY = 100_000
MAX_LAYERS = 48


@dataclass(frozen=True, slots=True)
class LayerPlan:
    """Describes one layer apart from its bits."""

    shape: Shape
    capacity: int
    allowance: float
    """This is the false-positive rate that this layer may contribute."""


@dataclass(frozen=True, slots=True)
class Plan:
    """A plan is a filter as it is created. Two specs that give the same plan are the same spec."""

    capacity: int
    error_rate: float
    layer_bits: int
    hashes: float
    on_full: OnFull
    window: Window | None
    expansion: int | None
    exact: bool = False
    """An exact filter keeps its digests on disk, and its bits only spare it reading those."""

    def latest_number(self, slot: int, current_number: int) -> int:
        """Return the number of the last generation that began in this slot, up to the present."""
        return current_number - (current_number - slot) % self.slots

    @property
    def slots(self) -> int:
        return slot_count(self.window)

    @property
    def first_layer(self) -> LayerPlan:
        allowance = self.error_rate / self.slots * planned_share(self.on_full)
        return LayerPlan(Shape.whole(self.layer_bits, self.hashes), self.capacity, allowance)

    @property
    def expected_error_rate(self) -> float:
        """Return the rate to expect at capacity, which rounding and growth's reserve keep lower."""
        rate = maths.expected_error_rate(self.layer_bits, self.hashes, self.capacity)
        return maths.union([rate] * self.slots)

    @property
    def memory_bytes(self) -> int:
        return self.slots * self.layer_bits // 8

    @property
    def charged_bytes(self) -> int:
        return _bookkeeping_bytes(self.exact) + self.slots * layer_charge(self.layer_bits // 8)


class Growth(NamedTuple):
    """Says where new layers come from, and the ratio of their capacities if the user chose one."""

    budget: Budget
    expansion: int | None
    quota: Callable[[int], Steps[int]] | None = None
    """A quota is told what a new layer would cost, and returns the most that it may cost.

    Without one, that is whatever the budget has free.
    """


def slot_count(window: Window | None) -> int:
    """Return a window's generations and one more, since the newest has only just begun."""
    return window.generations + 1 if window else 1


def planned_share(on_full: OnFull) -> float:
    """Return the part of the error rate that is not held back for layers to come."""
    return FIRST_LAYER_SHARE if on_full == "grow" else 1.0


@lru_cache(maxsize=64)  # a search, and clients create many filters by one spec
def make_plan(spec: Spec) -> Plan:
    slots = slot_count(spec.window)
    adds_layers = spec.on_full == "grow" and not spec.exact
    share = (FIRST_LAYER_SHARE * HEADROOM if adds_layers else 1) / slots
    capacity, error_rate = spec.capacity, spec.error_rate

    if spec.memory_bytes is None:
        assert capacity is not None
        assert error_rate is not None
        bits = _least_bits(capacity, error_rate * share, spec.hashes)
        if bits * slots > MAX_BITS:
            raise InvalidSpecError(
                f"no filter of up to {format_size(MAX_BITS // 8)} holds {capacity:,} keys at "
                f"error_rate {error_rate:g}: {_remedy(spec, 'lower capacity or raise error_rate')}"
            )
    else:
        bits = _layer_bits(spec.memory_bytes, spec, slots)
        if capacity is None:
            assert error_rate is not None
            capacity = _most_keys(bits, error_rate * share, spec.hashes)
            if capacity == 0:
                raise InvalidSpecError(
                    f"{format_size(spec.memory_bytes)} cannot hold one key at error_rate "
                    f"{error_rate:g}: {_remedy(spec, 'raise memory or error_rate')}"
                )
        else:
            error_rate = max(_error_rate(bits, capacity, spec.hashes) / share, MIN_ERROR_RATE)
            if error_rate > MAX_ERROR_RATE:
                raise InvalidSpecError(
                    f"{capacity:,} keys in {format_size(spec.memory_bytes)} would report nearly "
                    f"every key present: {_remedy(spec, 'raise memory or lower capacity')}"
                )
    hashes = _hashes(bits, capacity, spec.hashes)
    return Plan(
        capacity, error_rate, bits, hashes, spec.on_full, spec.window, spec.expansion, spec.exact
    )


def next_layer(
    layers: Sequence[LayerPlan], error_rate: float, growth: Growth, free_bytes: int
) -> LayerPlan | None:
    """Return the layer to add, cut down to the free bytes, or None if there can be none."""
    most_bits = min(layer_bytes_within(free_bytes) * 8, MAX_BITS)
    if len(layers) >= MAX_LAYERS or most_bits < MIN_BITS:
        return None
    # Only a shrink or a merge can leave nothing of the error rate to hand out.
    left = max(error_rate - sum(layer.allowance for layer in layers), error_rate * 1e-5)
    allowance = left * NEXT_LAYER_SHARE
    target = max(allowance * HEADROOM, maths.NEGLIGIBLE_ERROR_RATE)
    held = sum(layer.capacity for layer in layers)
    capacity = held * 3 if held < SMALL_CAPACITY else held
    # An expansion of 1 would soon use up the layers.
    if growth.expansion and len(layers) < MAX_LAYERS // 2:
        capacity = layers[-1].capacity * growth.expansion
    capacity = min(capacity, MAX_CAPACITY)
    bits = _least_bits(capacity, target, None)
    if bits > most_bits or (bits == MIN_BITS and not growth.expansion):
        bits = min(bits, most_bits)
        capacity = _most_keys(bits, target, None)
    return LayerPlan(Shape.whole(bits, _hashes(bits, capacity, None)), capacity, allowance)


def check_fits(spec: Spec, plan: Plan, budget: Budget) -> None:
    """Refuse a plan that the budget cannot hold, and say what it could."""
    if plan.charged_bytes <= budget.free_bytes:
        return
    largest = replace(
        spec,
        capacity=None,
        error_rate=plan.error_rate,
        memory_bytes=budget.free_bytes,
        memory_is_share=True,
    )
    try:
        fitting = make_plan(largest)
    except InvalidSpecError:
        raise budget.refusal(plan.charged_bytes, "Drop or shrink a filter") from None
    refusal: OverBudgetError = budget.refusal(
        plan.charged_bytes,
        f"What would fit is memory {fitting.memory_bytes}, which is capacity {fitting.capacity} "
        f"at error_rate {fitting.error_rate:g}. Ask for that"
        + (", or drop or shrink a filter" if budget.used_bytes else ""),
    )
    refusal.facts["fits"] = {
        "memory": fitting.memory_bytes,
        "capacity": fitting.capacity,
        "error_rate": fitting.error_rate,
    }
    raise refusal


def require_same_plan(name: str, existing: Plan, wanted: Plan, removal: str = "drop") -> None:
    wanted = replace(wanted, expansion=wanted.expansion or existing.expansion)
    differences = [
        f"{field.name.removeprefix('layer_')} {getattr(existing, field.name)}, "
        f"not {getattr(wanted, field.name)}"
        for field in fields(Plan)
        if getattr(existing, field.name) != getattr(wanted, field.name)
    ]
    if differences:
        raise FilterExistsError(
            f"{quote(name)} exists with another spec ({'; '.join(differences)}): "
            f"use it as it is, {removal} it first, or choose another name"
        )


def _bookkeeping_bytes(exact: bool) -> int:
    return FILTER_BOOKKEEPING_BYTES + (EXACT_BOOKKEEPING_BYTES if exact else 0)


def _layer_bits(memory_bytes: int, spec: Spec, slots: int) -> int:
    # A share includes the bookkeeping, so that shares which add up to 100% fit together.
    if spec.memory_is_share:
        size_bytes = layer_bytes_within((memory_bytes - _bookkeeping_bytes(spec.exact)) // slots)
    else:
        size_bytes = memory_bytes // slots
    bits = size_bytes * 8 // WORD_BITS * WORD_BITS
    if bits < MIN_BITS:
        parts = "a filter" if slots == 1 else f"the {slots} generations that this window keeps"
        raise InvalidSpecError(f"{format_size(memory_bytes)} is too little for {parts}: give more")
    return bits


def _hashes(bits: int, keys: int, wanted: float | str | None) -> float:
    if wanted is None:
        return float(maths.best_hashes(bits, keys))
    return maths.paper_hashes(bits, keys) if isinstance(wanted, str) else wanted


def _error_rate(bits: int, keys: int, hashes: float | str | None) -> float:
    return maths.expected_error_rate(bits, _hashes(bits, keys, hashes), keys)


def _least_bits(keys: int, error_rate: float, hashes: float | str | None) -> int:
    return WORD_BITS * maths.least(
        lambda words: _error_rate(words * WORD_BITS, keys, hashes) <= error_rate,
        MIN_BITS // WORD_BITS,
        MAX_BITS // WORD_BITS,
    )


def _most_keys(bits: int, error_rate: float, hashes: float | str | None) -> int:
    return maths.least(lambda n: _error_rate(bits, n, hashes) > error_rate, 1, MAX_CAPACITY) - 1


def _remedy(spec: Spec, usual: str) -> str:
    return usual if spec.hashes is None else f"leave hashes to the planner, or {usual}"
