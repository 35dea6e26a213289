"""Bare filters over digests: the product's, and the ones that it is compared with."""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate, count

import numpy as np
from numpy.typing import NDArray

from vsbbf import kernel
from vsbbf.filter.sizing.shape import Shape, block_spans
from vsbbf.kernel.layer_table import ONES

Words = NDArray[np.uint64]
Probes = Iterator[tuple[Words, NDArray[np.bool_] | bool]]
"""For each probe, every key's position and whether the key makes it."""

_numbers = count(0, 10**9)


def fresh_digests(keys: int) -> bytes:
    """Of keys that no earlier call has given."""
    first = next(_numbers)
    return kernel.hash_keys(list(range(first, first + keys))) or b""


class Product:
    def __init__(self, bits: int, hashes: float) -> None:
        self._table = Shape.whole(bits, hashes).table(0)
        self.bits = bytearray(bits // 8)

    @property
    def ones(self) -> int:
        return sum(self._table[ONES:])

    def insert(self, digests: bytes) -> None:
        kernel.insert(self._table, self.bits, digests, bytearray(len(digests) // 16), 2**62)

    def share_present(self, digests: bytes) -> float:
        present = bytearray(len(digests) // 16)
        return kernel.query(self._table, self.bits, digests, present) / len(present)


def error_rate(
    probes: Callable[[Words, Words], Probes], bits: int, held: bytes, asked: bytes
) -> float:
    def halves(digests: bytes) -> Words:
        return np.frombuffer(digests, np.uint64).reshape(-1, 2).T.copy()

    ones = np.zeros(bits, np.bool_)
    for positions, made in probes(*halves(held)):
        ones[positions[made]] = True
    passes = np.ones(len(asked) // 16, np.bool_)
    for positions, made in probes(*halves(asked)):
        passes &= ones[positions] | np.logical_not(made)
    return float(passes.mean())


def plain(bits: int, hashes: int, h1: Words, h2: Words) -> Probes:
    for probe in range(hashes):
        yield _fresh_hash(h1, h2, probe) % np.uint64(bits), True


def blocks_on_their_own(bits: int, keys: int, printed_index: bool, h1: Words, h2: Words) -> Probes:
    """Each block has its own rational number of probes, as in the paper.

    Algorithm 2 moves to the next block inside the inner loop, and runs off the array. That is
    corrected here; its index formula is not.
    """
    spans = block_spans(bits)
    for block, (span, offset) in enumerate(zip(spans, accumulate(spans, initial=0), strict=False)):
        hashes = span / keys * math.log(2)
        chance = (_fresh_hash(h1, h2, 10_000 + block) >> 11) / 2**53
        for probe in range(math.ceil(hashes)):
            index = (
                h1 + (probe + span) * h2
                if printed_index
                else _fresh_hash(h1, h2, 100 * block + probe)
            )
            yield (index & span - 1) + offset, chance < hashes - probe


def _fresh_hash(h1: Words, h2: Words, number: int) -> Words:
    mixed = h1 + number * (h2 | 1)
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        mixed = (mixed ^ mixed >> 33) * np.uint64(factor)
    return mixed ^ mixed >> 33
