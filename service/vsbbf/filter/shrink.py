"""Plans how a live filter gives memory back, and what is then left of its capacity."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice

from vsbbf.errors import InvalidSpecError
from vsbbf.filter.changes import Shrunk
from vsbbf.filter.core import Core
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing import folding, maths
from vsbbf.filter.sizing.folding import Frontier, Options
from vsbbf.filter.sizing.plan import LayerPlan, planned_share
from vsbbf.filter.sizing.shape import Shape
from vsbbf.filter.spec import MAX_ERROR_RATE, MIN_BITS, OnFull, parse_error_rate, parse_memory
from vsbbf.filter.stats import LayerView, Stats, describe
from vsbbf.scheduling.steps import Steps
from vsbbf.units import format_size


@dataclass(frozen=True, slots=True)
class _Group:
    """Holds layers that must stay alike, with the block options of the fullest among them."""

    layers: list[Layer]
    options: list[Options]


def plan_shrink(
    core: Core, name: str | None, memory: object, error_rate: object
) -> Steps[tuple[Shrunk | None, Stats]]:
    """Return the change, if any, that reaches a size or an error rate, and the stats after it."""
    if (memory is None) == (error_rate is None):
        raise InvalidSpecError("give either memory, the size to shrink to, or error_rate")
    size_bits = sum(layer.shape.size_bits for layer in core.layers)
    most_bits, tolerated, on_full = size_bits, None, core.on_full
    if memory is None:
        tolerated = parse_error_rate(error_rate)
        _check_tolerable(core, tolerated)
    else:
        most_bits = _check_size(core, memory) * 8
        if most_bits >= size_bits:
            return None, describe(core, name)
        # As at creation, naming a size means staying at that size.
        on_full = "degrade" if on_full == "grow" else on_full

    measured = yield from _measure(core)
    groups = _group(core, measured, by_size=tolerated is None)
    frontier = yield from _frontier(groups, most_bits)
    if tolerated is None:
        choice = len(frontier.bits) - 1
    else:
        within = (frontier.error_rates <= tolerated * planned_share(on_full)).nonzero()[0]
        if not len(within) or frontier.bits[within[0]] == size_bits:
            return None, describe(core, name)
        choice = int(within[0])

    reached = min(float(frontier.error_rates[choice]), MAX_ERROR_RATE)
    new_error_rate = max(core.error_rate, tolerated or reached)
    sizes = [int(size) for size in frontier.choices[choice]]
    plans = yield from _replan(core, groups, sizes, new_error_rate, on_full)
    views = {layer: _predict(layer, plan, measured[layer]) for layer, plan in plans.items()}
    predicted = replace(describe(core, name, views), error_rate=new_error_rate, on_full=on_full)
    return Shrunk([plans[layer] for layer in core.layers], new_error_rate, on_full), predicted


def _check_tolerable(core: Core, tolerated: float) -> None:
    current = describe(core, None).estimated_error_rate
    if current > tolerated:
        raise InvalidSpecError(
            f"the filter's error rate is already {current:.3g}, and shrinking only raises it: "
            f"give an error_rate above that, not {tolerated:g}"
        )


def _check_size(core: Core, memory: object) -> int:
    size_bytes = parse_memory(memory, core.budget.total_bytes)
    least_bytes = len(core.layers) * MIN_BITS // 8
    if size_bytes < least_bytes:
        raise InvalidSpecError(
            f"this filter's {len(core.layers)} layers need at least {format_size(least_bytes)}: "
            "give more memory"
        )
    return size_bytes


def _measure(core: Core) -> Steps[dict[Layer, list[Options]]]:
    measured: dict[Layer, list[Options]] = {layer: [] for layer in core.layers}
    for layer, options in measured.items():
        for block in range(len(layer.shape.sizes)):
            options.append((yield from folding.measure_options(layer.words(block))))
    return measured


def _group(core: Core, measured: dict[Layer, list[Options]], by_size: bool) -> list[_Group]:
    """Group the layers. A window's first layers stay alike, since any may take the next burst."""
    live = {layer for generation in core.live() for layer in generation.layers}
    sets = [[generation.layers[0] for generation in core.generations]]
    sets += [[layer] for generation in core.generations for layer in generation.layers[1:]]
    groups = []
    for layers in sets:
        # To an empty filter all sizes are equally good. Counting on some keys to come makes it
        # keep what memory it may.
        coming = layers[0].plan.capacity // 1000 + 1 if by_size else 1
        options = []
        for block, hashes in enumerate(layers[0].shape.block_hashes):
            fills = [measured[layer][block] for layer in layers if layer in live]
            options.append(
                {
                    size: maths.fill_after(
                        max((each[size] for each in fills), default=0), size, coming * hashes
                    )
                    for size in measured[layers[0]][block]
                }
            )
        groups.append(_Group(layers, options))
    return groups


def _frontier(groups: list[_Group], most_bits: int) -> Steps[Frontier]:
    total = None
    for group in groups:
        copies = len(group.layers)
        own = yield from folding.layer_frontier(
            group.layers[0].shape, group.options, most_bits // copies
        )
        own = folding.repeat(own, copies)
        total = own if total is None else folding.join(total, own, most_bits)
        yield
    assert total is not None
    return total


def _replan(
    core: Core, groups: list[_Group], sizes: list[int], error_rate: float, on_full: OnFull
) -> Steps[dict[Layer, LayerPlan]]:
    """Give each layer the error that it has now, and an equal part of what is left."""
    remaining = iter(sizes)
    shapes, rates = [], []
    for group in groups:
        kept = tuple(islice(remaining, len(group.options)))
        shapes.append(replace(group.layers[0].shape, sizes=kept))
        rates.append(maths.error_rate_of(shapes[-1], _chosen_fills(group.options, shapes[-1])))
    spent = sum(rate * len(group.layers) for rate, group in zip(rates, groups, strict=True))
    spare = max(error_rate * planned_share(on_full) - spent, 0) / len(core.layers)

    plans: dict[Layer, LayerPlan] = {}
    for group, shape, rate in zip(groups, shapes, rates, strict=True):
        allowance = min(rate + spare, MAX_ERROR_RATE)
        held = max(layer.count for layer in group.layers)
        before = group.layers[0].plan.capacity
        capacity = min(max(_keys_within(shape, allowance, before), held, 1), before)
        plans |= dict.fromkeys(group.layers, LayerPlan(shape, capacity, allowance))
        yield
    return plans


def _keys_within(shape: Shape, error_rate: float, most: int) -> int:
    empty = [0.0] * len(shape.sizes)
    return maths.least(lambda n: maths.error_rate_after(shape, empty, n) > error_rate, 1, most) - 1


def _chosen_fills(options: list[Options], shape: Shape) -> list[float]:
    return [each[size] for each, size in zip(options, shape.sizes, strict=True)]


def _predict(layer: Layer, plan: LayerPlan, options: list[Options]) -> LayerView:
    return LayerView(plan, _chosen_fills(options, plan.shape), layer.charge_after(plan.shape.sizes))
