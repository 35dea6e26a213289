"""Implements `vsbbf.Filter`, the filter that lives in the caller's own process."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Literal, Self, TypeVar

import numpy as np

from vsbbf.errors import ReadOnlyError, quote
from vsbbf.filesystem import write_file
from vsbbf.filter.apply_change import apply
from vsbbf.filter.core import Core
from vsbbf.filter.format.loading import load_file
from vsbbf.filter.format.stream import Export
from vsbbf.filter.merge import merge
from vsbbf.filter.shrink import plan_shrink
from vsbbf.filter.sizing.plan import check_fits, make_plan
from vsbbf.filter.spec import Window, parse_spec
from vsbbf.filter.stats import Stats, check_can_mark_complete, describe, new_epoch
from vsbbf.kernel.buffers import SLICE_DIGEST_BYTES, all_flagged
from vsbbf.kernel.keys import Key, digest_all, digest_list
from vsbbf.memory.budget import Budget
from vsbbf.memory.machine import memory_limit_bytes
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.steps import Stepper, Steps, finish

T = TypeVar("T")

_logger = logging.getLogger("vsbbf")
_machine_bytes = cache(memory_limit_bytes)


class Filter:
    """This is a Bloom filter of any length. A key that was added is never reported absent.

    Any two of `capacity`, `error_rate` and `memory` decide the third; `capacity` or `memory`
    alone means an error rate of 0.01. A key is text, bytes or an integer. Threads may share a
    filter. `clock` returns the Unix time that a `window` goes by.
    """

    _core: Core
    _read_only: bool
    _epoch: str
    _complete: bool
    _writer: threading.Lock
    _state: threading.Lock
    _queue: threading.Lock

    def __init__(
        self,
        *,
        capacity: int | None = None,
        error_rate: float | None = None,
        memory: int | str | None = None,
        hashes: float | Fraction | Literal["paper"] | None = None,
        on_full: Literal["grow", "degrade", "reject"] | None = None,
        window: Window | Mapping[str, float] | None = None,
        expansion: int | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        budget = Budget(_machine_bytes())
        spec = parse_spec(
            budget.total_bytes,
            capacity=capacity,
            error_rate=error_rate,
            memory=memory,
            hashes=hashes,
            on_full=on_full,
            window=window,
            expansion=expansion,
        )
        plan = make_plan(spec)
        check_fits(spec, plan, budget)
        self._adopt(finish(Core.create(plan, budget, clock or steady_time)), read_only=False)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        mmap: bool = False,
        clock: Callable[[], float] | None = None,
    ) -> Self:
        """Open a file from `save` or from a server's export.

        With `mmap` the filter is read-only and takes no memory of its own: processes share the
        file's pages. The file may then be replaced, but not written to.
        """
        loaded = cls.__new__(cls)
        core = load_file(Path(path), Budget(_machine_bytes()), clock or steady_time, mmap)
        core.redate()
        loaded._adopt(core, read_only=mmap)
        return loaded

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter to a file, which is replaced at once or not at all."""
        with self._writer:
            write_file(Path(path), Export(self._core))

    def add(self, key: Key) -> bool:
        """Insert a key. True means it was certainly new."""
        return self._insert(digest_list([key]))[0] == 1

    def add_many(self, keys: Iterable[Key]) -> list[bool]:
        """Insert every key, or none if one is invalid. A repeated key is new only once."""
        return _booleans(self._insert(digest_all(keys)))

    def contains(self, key: Key, *, if_complete: bool = False) -> bool:
        """Return whether a key may be present. False is certain, and True is probable.

        `mark_complete` explains `if_complete`.
        """
        return self._query(digest_list([key]), if_complete)[0] == 1

    __contains__ = contains

    def contains_many(self, keys: Iterable[Key], *, if_complete: bool = False) -> list[bool]:
        """Return whether each key may be present. False is certain, and True is probable."""
        digests = memoryview(digest_all(keys))
        present = bytearray()
        for start in range(0, len(digests), SLICE_DIGEST_BYTES):
            present += self._query(digests[start : start + SLICE_DIGEST_BYTES], if_complete)
        return _booleans(present)

    def stats(self) -> Stats:
        """Return the size, load and error rate. This takes no longer for a large filter."""
        with self._queue, self._state:
            return self._marked(describe(self._core, None))

    def mark_complete(self, epoch: str) -> Stats:
        """Declare that the filter holds every key of a store, as `Guard.backfill` does.

        `epoch` is from the stats before those keys were added. A query with `if_complete` reports
        every key present unless the filter is marked. Clearing, swapping and loading unmark it.
        """
        with self._writer:
            check_can_mark_complete(self._core.plan.window, epoch, self._epoch)
            self._complete = True
            return self.stats()

    def clear(self) -> Stats:
        """Forget every key, and give back the layers that the filter has grown."""
        with self._writer:
            self._require_writable()
            self._unmark()
            self._change(self._core.clear(self._core.current_number()))
            return self.stats()

    def shrink(
        self,
        *,
        memory: int | str | None = None,
        error_rate: float | None = None,
        dry_run: bool = False,
    ) -> Stats:
        """Give memory back, down to a size or up to an error rate. `dry_run` only predicts."""
        with self._writer:
            steps = plan_shrink(self._core, None, memory, error_rate)
            change, predicted = finish(steps) if dry_run else self._change(steps)
            if change is None or dry_run:
                return self._marked(predicted)
            self._change(apply(self._core, change))
            return self.stats()

    def merge(self, *sources: Filter) -> Stats:
        """Add the keys of filters that were created with the same spec."""
        with _no_other_writers(self, *sources):
            labelled = [(f"source {i}", source._core) for i, source in enumerate(sources)]
            self._change(merge(self._core, labelled))
            return self.stats()

    def swap(self, other: Filter) -> Stats:
        """Exchange the contents of two filters, with no gap for the threads that use them."""
        with _no_other_writers(self, other), ExitStack() as stack:
            for each in {self, other}:
                stack.enter_context(each._state)
                each._unmark()
            self._core, other._core = other._core, self._core
            self._read_only, other._read_only = other._read_only, self._read_only
            return self._marked(describe(self._core, None))

    def __repr__(self) -> str:
        stats = self.stats()
        return (
            f"<vsbbf.Filter of {stats.count:,} keys, capacity {stats.capacity:,}, "
            f"error_rate {stats.error_rate:g}>"
        )

    def _adopt(self, core: Core, read_only: bool) -> None:
        self._core = core
        self._read_only = read_only
        self._unmark()
        # One writer at a time holds the first lock throughout, and the second for each step.
        self._writer = threading.Lock()
        self._state = threading.Lock()
        # Locks are not fair. A reader waits while holding this one, which stops the next step.
        self._queue = threading.Lock()

    def _unmark(self) -> None:
        self._epoch, self._complete = new_epoch(), False

    def _marked(self, stats: Stats) -> Stats:
        return replace(stats, epoch=self._epoch, complete=self._complete)

    def _query(self, digests: bytes | memoryview, if_complete: bool) -> bytearray:
        with self._queue, self._state:
            if if_complete and not self._complete:
                return all_flagged(digests)
            return self._core.query(digests)

    def _insert(self, digests: bytes | bytearray) -> bytearray:
        with self._writer:
            was_over = self._core.over_capacity
            added = self._change(self._core.insert(digests))
            if self._core.over_capacity and not was_over:
                _logger.warning("a filter is over capacity, and its error rate is rising")
            return added

    def _require_writable(self) -> None:
        if self._read_only:
            raise ReadOnlyError("this filter is memory-mapped: load it without mmap to change it")

    def _change(self, steps: Steps[T]) -> T:
        self._require_writable()
        stepper = Stepper(steps)
        while True:
            with self._queue:
                self._state.acquire()
            try:
                if not stepper.step():
                    return stepper.result
            finally:
                self._state.release()


@contextmanager
def _no_other_writers(*filters: Filter) -> Iterator[None]:
    for each in filters:
        if not isinstance(each, Filter):
            raise TypeError(f"expected a vsbbf.Filter, not {quote(each)}")
    with ExitStack() as stack:
        for each in sorted(set(filters), key=id):
            stack.enter_context(each._writer)
        yield


def _booleans(flags: bytearray) -> list[bool]:
    result: list[bool] = np.frombuffer(flags, np.bool_).tolist()
    return result
