"""Gives the error formulas, as pure functions. docs/algorithm.md derives them."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from vsbbf.filter.sizing.shape import Shape, block_spans
from vsbbf.filter.spec import MAX_HASHES, MIN_HASHES

NEGLIGIBLE_ERROR_RATE = 1e-18
"""More probes to get below this would only cost time."""


def expected_error_rate(bits: int, hashes: float, keys: int) -> float:
    """Return the false-positive rate of a filter that was never shrunk, with this many keys."""
    fill = -math.expm1(hashes * keys * math.log1p(-1 / bits))
    whole, fraction = divmod(hashes, 1)
    return math.pow(fill, whole) * (1 - fraction + fraction * fill)


def best_hashes(bits: int, keys: int) -> float:
    """Return the number of probes with the least error. It is whole from one bit per key up."""
    if bits < keys:
        return max(bits / keys, MIN_HASHES)
    ideal = min(max(bits / keys * math.log(2), 1), MAX_HASHES)

    def error(hashes: int) -> float:
        return expected_error_rate(bits, hashes, keys)

    best = min(math.floor(ideal), math.ceil(ideal), key=error)
    if error(best) < NEGLIGIBLE_ERROR_RATE:
        return least(lambda hashes: error(hashes) < NEGLIGIBLE_ERROR_RATE, 1, best)
    return best


def paper_hashes(bits: int, keys: int) -> float:
    """Return the number of probes that the paper recommends, which is m/n ln 2."""
    return min(max(bits / keys * math.log(2), MIN_HASHES), MAX_HASHES)


def least(holds: Callable[[int], bool], low: int, high: int) -> int:
    """Return the least number from `low` to `high` from which `holds` is true, or `high + 1`."""
    high += 1
    while low < high:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle + 1
    return low


@lru_cache(maxsize=256)
def point_patterns(bits: int, hashes: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each way that a key's points can fall: its chance, and its points in each block.

    The pattern only changes where the key's fraction `u` carries a point over a block's edge.
    """
    edges = np.cumsum([0, *block_spans(bits)]) / bits * hashes
    cuts = np.unique(np.append(edges % 1, 1))
    middles = (cuts[:-1] + cuts[1:]) / 2
    return np.diff(cuts), np.diff(np.ceil(edges - middles[:, None]))


def error_rate_of(shape: Shape, fills: Sequence[float]) -> float:
    """Return the false-positive rate at these fills. A dropped block has a fill of 1."""
    chances, points = point_patterns(shape.length_bits, shape.hashes)
    return min(float(chances @ np.prod(np.power(fills, points), axis=1)), 1.0)


def fill_after(fill: float, size_bits: int, probes: float) -> float:
    """Return a block's expected fill once it has taken this many more probes."""
    return fill - (1 - fill) * math.expm1(-probes / size_bits) if size_bits else 1.0


def error_rate_after(shape: Shape, fills: Sequence[float], keys: int) -> float:
    """Return the expected false-positive rate once this many more keys are in."""
    blocks = zip(fills, shape.sizes, shape.block_hashes, strict=True)
    return error_rate_of(shape, [fill_after(fill, size, keys * k) for fill, size, k in blocks])


def error_rate_at_worst(shape: Shape, fills: Sequence[float], keys: int) -> float:
    """Return the false-positive rate if every probe of this many more keys sets a bit."""
    blocks = zip(fills, shape.sizes, shape.block_hashes, strict=True)
    return error_rate_of(
        shape, [min(f + keys * k / size, 1) if size else 1 for f, size, k in blocks]
    )


def estimated_keys(shape: Shape, fills: Sequence[float]) -> float:
    """Return how many distinct keys most likely left these fills."""
    probes = hashes = 0.0
    for fill, size, k in zip(fills, shape.sizes, shape.block_hashes, strict=True):
        if size:
            probes -= size * math.log(max(1 - fill, 0.5 / size))
            hashes += k
    return probes / hashes


def union(error_rates: Sequence[float]) -> float:
    """Return the chance that at least one of several independent layers errs."""
    total = 0.0
    for rate in error_rates:
        total += rate * (1 - total)
    return total
