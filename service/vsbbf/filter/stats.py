"""Works out what a filter reports about itself. Nothing here reads the bits."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from vsbbf.errors import FilterChangedError, InvalidSpecError
from vsbbf.filter.core import Core
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing import maths
from vsbbf.filter.sizing.plan import LayerPlan
from vsbbf.filter.spec import OnFull, Window
from vsbbf.memory.budget import FILTER_BOOKKEEPING_BYTES

__all__ = ["BlockStats", "LayerStats", "LayerView", "Stats", "Window", "describe"]


@dataclass(frozen=True, slots=True, kw_only=True)
class BlockStats:
    """A power-of-two block. `hashes` is its mean number of probes for a key."""

    bits: int
    hashes: float
    fill: float


@dataclass(frozen=True, slots=True, kw_only=True)
class LayerStats:
    """One layer. In a window, `generation` is its age: 0 takes new keys."""

    bits: int
    hashes: float
    capacity: int
    count: int
    fill: float
    estimated_error_rate: float
    generation: int | None
    blocks: list[BlockStats]

    def __repr__(self) -> str:
        return (
            f"<LayerStats count={self.count:,} capacity={self.capacity:,} bits={self.bits:,} "
            f"fill={self.fill:.3g} blocks={len(self.blocks)}>"
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats:
    """Describes a filter's size, load and traffic."""

    name: str | None
    bits: int
    memory_bytes: int
    charged_bytes: int
    capacity: int
    error_rate: float
    estimated_error_rate: float
    hashes: float
    count: int
    estimated_count: int
    fill: float
    over_capacity: bool
    on_full: OnFull
    window: Window | None
    expansion: int | None
    inserted_keys: int
    queried_keys: int
    present_keys: int
    layers: list[LayerStats]
    epoch: str = ""
    complete: bool = False

    def __repr__(self) -> str:
        return (
            f"<Stats count={self.count:,} capacity={self.capacity:,} "
            f"estimated_error_rate={self.estimated_error_rate:.3g} error_rate={self.error_rate:g} "
            f"memory_bytes={self.memory_bytes:,} layers={len(self.layers)}>"
        )


def new_epoch() -> str:
    return secrets.token_hex(8)


def check_can_mark_complete(window: Window | None, epoch: str, expected: str) -> None:
    """Raise unless the filter may be marked as holding every key of a store."""
    if window:
        raise InvalidSpecError("a filter with a window forgets keys, so it is never complete")
    if epoch != expected:
        raise FilterChangedError(
            "the filter was cleared, replaced or loaded anew since that epoch: fill it again"
        )


class LayerView(NamedTuple):
    """Describes a layer as it is, or as a shrink would leave it."""

    plan: LayerPlan
    fills: list[float]
    charged_bytes: int


def describe(
    core: Core, name: str | None, predicted: Mapping[Layer, LayerView] | None = None
) -> Stats:
    live, now, slots = core.live(), core.current_number(), core.plan.slots
    layers: list[LayerStats] = []
    capacities = []
    charged_bytes = FILTER_BOOKKEEPING_BYTES
    estimated_count = 0.0
    for generation in sorted(core.generations, key=lambda each: (now - each.number) % slots):
        age = (now - generation.number) % slots if core.plan.window else None
        inserted = sum(layer.count for layer in generation.layers)
        capacities.append(0)
        for layer in generation.layers:
            view = predicted[layer] if predicted else _view(layer)
            if generation in live:
                # Keys that were inserted again since then count in a newer generation.
                own_share = generation.count / inserted if inserted and core.plan.window else 1
                estimated_count += maths.estimated_keys(view.plan.shape, view.fills) * own_share
                layers.append(_layer_stats(view.plan, view.fills, layer.count, age))
            else:
                empty = [0.0 if size else 1.0 for size in view.plan.shape.sizes]
                layers.append(_layer_stats(view.plan, empty, 0, age))
            capacities[-1] += view.plan.capacity
            charged_bytes += view.charged_bytes
    bits = sum(layer.bits for layer in layers)
    return Stats(
        name=name,
        bits=bits,
        memory_bytes=bits // 8,
        charged_bytes=charged_bytes,
        capacity=max(capacities),
        error_rate=core.error_rate,
        estimated_error_rate=maths.union([layer.estimated_error_rate for layer in layers]),
        hashes=core.plan.hashes,
        count=sum(generation.count for generation in live),
        estimated_count=min(round(estimated_count), 2**62),
        fill=sum(layer.fill * layer.bits for layer in layers) / bits,
        over_capacity=core.over_capacity,
        on_full=core.on_full,
        window=core.plan.window,
        expansion=core.plan.expansion,
        inserted_keys=core.inserted_keys,
        queried_keys=core.queried_keys,
        present_keys=core.present_keys,
        layers=layers,
    )


def _view(layer: Layer) -> LayerView:
    return LayerView(layer.plan, layer.fills(), layer.charged_bytes)


def _layer_stats(plan: LayerPlan, fills: list[float], count: int, age: int | None) -> LayerStats:
    shape = plan.shape
    blocks = [
        BlockStats(bits=size, hashes=hashes, fill=fill)
        for size, hashes, fill in zip(shape.sizes, shape.block_hashes, fills, strict=True)
        if size
    ]
    return LayerStats(
        bits=shape.size_bits,
        hashes=shape.hashes,
        capacity=plan.capacity,
        count=count,
        fill=sum(block.fill * block.bits for block in blocks) / shape.size_bits,
        estimated_error_rate=maths.error_rate_of(shape, fills),
        generation=age,
        blocks=blocks,
    )
