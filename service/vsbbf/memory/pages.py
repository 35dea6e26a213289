"""Allocates page-aligned memory for a layer's bits, charged to the budget."""

import mmap
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from vsbbf.errors import OverBudgetError
from vsbbf.memory.budget import LAYER_BOOKKEEPING_BYTES, Budget, layer_charge
from vsbbf.scheduling.steps import SLICE_BYTES, Steps
from vsbbf.units import format_size

_HUGE_PAGE_BYTES = 2 << 20
_RELEASE_SLICE_BYTES = 16 << 20


class Pages:
    """Owns the memory of one layer, and keeps the budget in step with it."""

    __slots__ = ("_budget", "_held", "_is_allocated", "_map", "_start", "file_name", "view")

    def __init__(self, size_bytes: int, budget: Budget) -> None:
        charge = layer_charge(size_bytes)
        length = charge - LAYER_BOOKKEEPING_BYTES
        # Spare address space, never touched, lets the bits start on a huge page.
        slack = _HUGE_PAGE_BYTES if length >= _HUGE_PAGE_BYTES else 0
        budget.require(charge)
        try:
            self._map = _map_private(length + slack)
        except OSError as error:
            raise OverBudgetError(
                f"the system refused {format_size(length)} of memory ({error.strerror}): "
                "ask for less, or check the process's limits"
            ) from error
        self._start = -np.frombuffer(self._map, np.uint8).ctypes.data % slack if slack else 0
        shared = budget.share_directory
        self.file_name = shared.place(self._map, self._start, length) if shared else None
        """This file of the budget's `share_directory` holds the pages."""
        budget.take(charge)
        self._budget = budget
        self._held = [(0, length)]
        self._is_allocated = False
        if slack:
            self._hint("MADV_NOHUGEPAGE", -self._start, length + slack)
            self._hint("MADV_HUGEPAGE", 0, length)
        self.view = memoryview(self._map)[self._start : self._start + size_bytes]

    @property
    def charged_bytes(self) -> int:
        return charge_for(self._held)

    def allocate(self) -> Steps[None]:
        """Make sure of the pages, or raise `OverBudgetError`. Call this before touching any.

        A query must not see a layer before then. Only a shared file has anything to do here.
        """
        if not self._is_allocated and self.file_name and (shared := self._budget.share_directory):
            yield from shared.allocate(self.file_name, len(self.view))
        self._is_allocated = True

    def zero(self) -> Steps[None]:
        """Clear every page, which also makes it resident before an insert has to wait for it."""
        yield from self.allocate()
        values = np.frombuffer(self.view, np.uint8)
        for start, stop in self._held:
            for at in range(start, stop, SLICE_BYTES):
                if at > start:
                    yield
                values[at : min(at + SLICE_BYTES, stop)] = 0

    def keep_only(self, ranges: Iterable[tuple[int, int]]) -> Steps[None]:
        """Give back to the system and the budget every page outside these ascending byte ranges."""
        before, end = self.charged_bytes, len(self.view) + -len(self.view) % mmap.PAGESIZE
        self._held = covering_pages(ranges)
        edges = [0, *(edge for held in self._held for edge in held), end]
        try:
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                if start < stop and end >= _HUGE_PAGE_BYTES:
                    # Otherwise the system would in time fill the hole again with a huge page.
                    self._hint("MADV_NOHUGEPAGE", start, stop - start)
                for at in range(start, stop, _RELEASE_SLICE_BYTES):
                    if at > start:
                        yield
                    length = min(_RELEASE_SLICE_BYTES, stop - at)
                    self._hint("MADV_REMOVE" if self.file_name else "MADV_DONTNEED", at, length)
        finally:
            self._budget.give(before - self.charged_bytes)
            if not self._held and self.file_name and (shared := self._budget.share_directory):
                shared.remove(self.file_name, self._map, self._start, end)
                self.file_name = None

    def _hint(self, advice: str, start: int, length: int) -> None:
        # Not every system has huge pages, and Windows gives memory back only as a whole mapping.
        with suppress(AttributeError, OSError):
            self._map.madvise(getattr(mmap, advice), self._start + start, length)


def zeroed(size_bytes: int) -> memoryview:
    """Return memory that the caller accounts for. If large, it goes back to the system whole."""
    if size_bytes < _HUGE_PAGE_BYTES // 8:
        return memoryview(bytearray(size_bytes))
    mapping = _map_private(size_bytes)
    with suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(mapping)


def _map_private(size_bytes: int) -> mmap.mmap:
    if hasattr(mmap, "MAP_PRIVATE"):  # or a forked process would share the bits
        return mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE)
    return mmap.mmap(-1, size_bytes)


def covering_pages(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Widen ascending byte ranges to whole pages, and join them where they touch."""
    runs: list[tuple[int, int]] = []
    for start, stop in ranges:
        start -= start % mmap.PAGESIZE
        stop += -stop % mmap.PAGESIZE
        if runs and start <= runs[-1][1]:
            start = runs.pop()[0]
        runs.append((start, stop))
    return runs


def charge_for(runs: list[tuple[int, int]]) -> int:
    return sum(stop - start for start, stop in runs) + LAYER_BOOKKEEPING_BYTES if runs else 0
