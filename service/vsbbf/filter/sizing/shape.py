"""Describes a layer's geometry, and the table that tells it to the kernel."""

from __future__ import annotations

from array import array
from dataclasses import dataclass
from itertools import accumulate

from vsbbf.kernel.layer_table import MASKS, OFFSETS, ONES, POINT_BITS

WORD_BITS = 64


def block_spans(length_bits: int) -> list[int]:
    """Return one power of two for each set bit of the length, largest first."""
    return [1 << i for i in reversed(range(length_bits.bit_length())) if length_bits >> i & 1]


@dataclass(frozen=True, slots=True)
class Shape:
    """A shape decides which bits a key probes.

    Points are laid over `length_bits` for the layer's whole life. Shrinking only changes `sizes`,
    the bits that each block keeps: fewer than its span once folded, none once dropped.
    """

    length_bits: int
    hashes: float
    sizes: tuple[int, ...]

    @classmethod
    def whole(cls, length_bits: int, hashes: float) -> Shape:
        """Return the shape of a layer that was never shrunk."""
        return cls(length_bits, hashes, tuple(block_spans(length_bits)))

    @property
    def size_bits(self) -> int:
        return sum(self.sizes)

    @property
    def block_hashes(self) -> list[float]:
        """Return each block's mean number of points for a key."""
        return [self.hashes * span / self.length_bits for span in block_spans(self.length_bits)]

    @property
    def table_slots(self) -> list[int]:
        """Return each block's index in the table's arrays."""
        scale = POINT_BITS - self.length_bits.bit_length()
        return [span.bit_length() - 1 + scale for span in block_spans(self.length_bits)]

    def table(self, salt: int) -> array[int]:
        """Return the kernel's table for an empty layer whose blocks lie back to back."""
        end = self.length_bits << (POINT_BITS - self.length_bits.bit_length())
        numerator, denominator = float(self.hashes).as_integer_ratio()
        table = array("Q", [0]) * (ONES + POINT_BITS)
        # Rounding the stride up gives every key exactly k points when k is whole.
        table[:OFFSETS] = array("Q", [end, -(-end * denominator // numerator), salt])
        offsets = accumulate(self.sizes, initial=0)
        for slot, size, offset in zip(self.table_slots, self.sizes, offsets, strict=False):
            if size:
                table[OFFSETS + slot] = offset
                table[MASKS + slot] = size - 1
        return table
