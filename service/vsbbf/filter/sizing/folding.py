"""Chooses which blocks to fold and which to drop, for the least error at each size.

This is a knapsack problem with one choice for each block. It is solved by keeping, block after
block and then layer after layer, only the choices that no smaller one beats.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vsbbf.filter.sizing import maths
from vsbbf.filter.sizing.shape import Shape
from vsbbf.kernel.buffers import Words, count_ones
from vsbbf.scheduling.steps import Steps

_LEAF_WORDS = 1 << 15
_SIZES_PER_DOUBLING = 24

Options: TypeAlias = dict[int, float]
"""This maps each size that a block can take to the fill that it would then have."""


class Frontier(NamedTuple):
    """Holds the best choices, from the smallest up.

    A row of `choices` holds a size for each block.
    """

    bits: NDArray[np.int64]
    error_rates: NDArray[np.float64]
    choices: NDArray[np.int64]


def measure_options(words: Words) -> Steps[Options]:
    """Measure a block's exact fill after every number of folds, in one pass and without a copy."""
    ones = dict.fromkeys((len(words) >> folds for folds in range(len(words).bit_length())), 0)
    if len(words):
        rows = words.reshape(-1, min(len(words), _LEAF_WORDS))
        folded = yield from _fold_rows(rows, 0, 1, ones)
        while len(folded) > 1:
            folded = np.bitwise_or(*np.split(folded, 2))
            ones[len(folded)] = count_ones(folded)
    return {size * 64: count / (size * 64) for size, count in ones.items()} | {0: 1.0}


def _fold_rows(rows: Words, first: int, step: int, ones: dict[int, int]) -> Steps[Words]:
    """Return row `first` of the block folded to `step` rows, counting the ones at every level."""
    if step == len(rows):
        row: Words = rows[first]
        yield
    else:
        lower = yield from _fold_rows(rows, first, 2 * step, ones)
        upper = yield from _fold_rows(rows, first + step, 2 * step, ones)
        row = lower | upper
    ones[step * len(row)] += count_ones(row)
    return row


def layer_frontier(shape: Shape, options: Sequence[Options], most_bits: int) -> Steps[Frontier]:
    chances, points = maths.point_patterns(shape.length_bits, shape.hashes)
    factors = [
        np.power(np.array([*each.values()])[:, None], points[:, block])
        for block, each in enumerate(options)
    ]
    bits, choices = np.zeros(1, np.int64), np.zeros((1, 0), np.int64)
    passing = np.ones((1, len(chances)))
    for block, each in enumerate(options):
        sizes = np.array([*each], np.int64)
        # Blocks that are still to be decided count as they are now.
        weights = chances * np.prod([later[0] for later in factors[block + 1 :]], axis=0)
        rates = (passing * weights) @ factors[block].T
        totals = bits[:, None] + sizes
        # A layer without any block would report every key present.
        usable = (totals <= most_bits) & ((totals > 0) | (block < len(options) - 1))
        old, new = _pareto_front(totals, rates, usable)
        bits, passing = totals[old, new], passing[old] * factors[block][new]
        choices = np.column_stack([choices[old], sizes[new]])
        yield
    return Frontier(bits, passing @ chances, choices)


def repeat(frontier: Frontier, times: int) -> Frontier:
    """Return the frontier of several layers that must stay alike."""
    return frontier._replace(
        bits=frontier.bits * times, error_rates=np.minimum(frontier.error_rates * times, 1)
    )


def join(first: Frontier, second: Frontier, most_bits: int) -> Frontier:
    totals = first.bits[:, None] + second.bits
    rates = first.error_rates[:, None] + second.error_rates * (1 - first.error_rates[:, None])
    left, right = _pareto_front(totals, rates, totals <= most_bits)
    choices = np.column_stack([first.choices[left], second.choices[right]])
    return Frontier(totals[left, right], rates[left, right], choices)


def _pareto_front(
    bits: NDArray[np.int64], rates: NDArray[np.float64], usable: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the rows and columns of the pairs worth keeping, smallest first."""
    rows, columns = np.nonzero(usable)
    order = np.lexsort((rates[usable], bits[usable]))
    ordered = rates[usable][order]
    better = ordered < np.minimum.accumulate(np.append(np.inf, ordered[:-1]))
    # A saturated block is no better than none, but a layer needs one.
    better[np.flatnonzero(bits[usable][order])[:1]] = True
    order = order[better]
    # Of nearly equal sizes only the best is kept, which bounds the work. The two smallest
    # always stay: they are what still fits when nothing else does.
    groups = np.floor(np.log2(bits[usable][order] + 1) * _SIZES_PER_DOUBLING)
    kept = np.diff(groups, append=np.inf) > 0
    kept[:2] = True
    return rows[order[kept]], columns[order[kept]]
