"""Defines the RAM budget, and what filters are charged against it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from mmap import PAGESIZE
from typing import TYPE_CHECKING

from vsbbf.errors import OverBudgetError
from vsbbf.units import format_size

if TYPE_CHECKING:  # It needs POSIX, and `vsbbf.Filter` does not.
    from vsbbf.memory.share_directory import ShareDirectory

# The Python objects around the bits, with the longest name and the most blocks.
FILTER_BOOKKEEPING_BYTES = 3072
LAYER_BOOKKEEPING_BYTES = 3072
EXACT_BOOKKEEPING_BYTES = 8192
"""An exact filter takes this much more. It covers its smallest write buffer and indexes too."""


def layer_charge(size_bytes: int) -> int:
    """Return what a new layer of this size costs: whole pages, and its bookkeeping."""
    return -(-size_bytes // PAGESIZE) * PAGESIZE + LAYER_BOOKKEEPING_BYTES


def layer_bytes_within(charge_bytes: int) -> int:
    """Return the size of the largest layer that costs at most this much."""
    return max(charge_bytes - LAYER_BOOKKEEPING_BYTES, 0) // PAGESIZE * PAGESIZE


class Budget:
    """Counts the memory that filters hold, and refuses what would go over the total."""

    def __init__(
        self,
        total_bytes: int,
        remedy: str = "Drop or shrink a filter, or raise the budget",
        share_directory: "ShareDirectory | None" = None,
    ) -> None:
        self.total_bytes, self._remedy = total_bytes, remedy
        self.used_bytes = 0
        self.share_directory = share_directory
        """If there is one, the bits are kept in its files."""

    @property
    def free_bytes(self) -> int:
        return max(self.total_bytes - self.used_bytes, 0)

    def require(self, size_bytes: int) -> None:
        if size_bytes > self.free_bytes:
            raise self.refusal(size_bytes, self._remedy)

    def take(self, size_bytes: int) -> None:
        self.require(size_bytes)
        self.used_bytes += size_bytes

    def give(self, size_bytes: int) -> None:
        assert size_bytes <= self.used_bytes
        self.used_bytes -= size_bytes

    @contextmanager
    def overdrawn(self) -> Iterator[None]:
        """Refuse nothing within this block. No other work may take memory before it ends."""
        total_bytes = self.total_bytes
        try:
            self.total_bytes = sys.maxsize
            yield
        finally:
            self.total_bytes = total_bytes

    def refusal(self, needed_bytes: int, remedy: str) -> OverBudgetError:
        return OverBudgetError(
            f"this needs {format_size(needed_bytes)} with its bookkeeping, "
            f"{format_size(needed_bytes - self.free_bytes)} more than the "
            f"{format_size(self.free_bytes)} free of {format_size(self.total_bytes)}. {remedy}",
            needed_bytes=needed_bytes,
            free_bytes=self.free_bytes,
        )
