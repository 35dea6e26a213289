"""Keeps an in-process filter right beside threads, signal handlers, exceptions and forks.

All four can stop a change between any two lines, and then use the filter. So the filter answers
rightly at every line, and no cleanup has to run for that to be true.

- A query takes no lock. If bits were taken away while it ran, it asks again under the lock.
- A change holds the lock. The kernel adds a single key without it, but not while it is held.
- A clear or a shrink is noted as unfinished before it starts. If it is cut short, it is run again:
  at once after an exception, and otherwise before the next change.
- A signal handler cannot wait for the change that it has interrupted. It can read and save. The
  keys that it adds are deferred: queries and files include them, and they are inserted once that
  change has ended. Any other change is refused, and so is a key if `on_full` is "reject".
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NoReturn, TypeVar

from vsbbf import kernel
from vsbbf.errors import ReadOnlyError
from vsbbf.filter.core import Core
from vsbbf.filter.stats import Stats, describe, new_epoch
from vsbbf.in_process.change_lock import ChangeLock, run_locked
from vsbbf.in_process.copying import copy_core
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes, Key, all_flagged
from vsbbf.kernel.keys import digest_list
from vsbbf.scheduling.steps import Steps, finish

T = TypeVar("T")

_logger = logging.getLogger("vsbbf")


class FilterState(kernel.StateStruct):
    """Holds all that is behind a `vsbbf.Filter`, and the only ways to read and change that."""

    __slots__ = ("_lock", "_unfinished", "epoch")

    core: Core

    def __init__(self, core: Core) -> None:
        self._lock = ChangeLock()
        self._unfinished: Callable[[], Steps[None]] | None = None
        self.core, self.deferred, self.may_add_unlocked = core, frozenset(), False
        self.unmark()

    # The kernel calls these two for a key that it has declined.

    def add(self, key: Key) -> bool:
        return self.insert([digest_list([key])])[0] == 1

    def contains(self, key: Key, *, if_complete: bool = False) -> bool:
        return self.query(digest_list([key]), if_complete)[0] == 1

    # Reading.

    def query(self, digests: Bytes, if_complete: bool = False) -> bytearray:
        """Flag the keys of one slice that may be present."""

        def ask() -> bytearray:
            core, deferred, is_complete = self.core, self.deferred, self.is_complete
            if if_complete and not is_complete:
                return all_flagged(digests)
            present = core.query(digests)
            if deferred:
                for position, digest in enumerate(_split(digests)):
                    present[position] |= digest in deferred
            return present

        return self._read(ask)

    def stats(self) -> Stats:
        return self._read(lambda: self.with_complete_mark(describe(self.core, None)))

    def with_complete_mark(self, stats: Stats) -> Stats:
        return replace(stats, epoch=self.epoch, complete=self.is_complete)

    def read_whole(self, read: Callable[[Core], T]) -> T:
        """Call a function with a core that has every key, and that stays as it is meanwhile."""

        def read_nested() -> T:
            if not (deferred := self.deferred):
                return read(self.core)
            core = copy_core(self.core)
            finish(core.insert(b"".join(deferred)))
            return read(core)

        return run_locked([self._lock], partial(self._alone, lambda: read(self.core)), read_nested)

    def _read(self, read: Callable[[], T]) -> T:
        version = self._version()
        result = read()
        return result if self._version() == version else run_locked([self._lock], read, read)

    def _version(self) -> object:
        """Return a value that changes before any bits are taken away or swapped."""
        return self.epoch, self.core, self.core.removals, self.core.renewals

    # Changing.

    def insert(self, parts: Iterable[Bytes]) -> bytearray:
        """Insert a batch that comes in parts, and flag the keys that were certainly new."""

        def set_bits() -> bytearray:
            self.require_writable()
            was_over, added = self.core.over_capacity, bytearray()
            # A filter that rejects keys takes a batch whole or not at all.
            for digests in [b"".join(parts)] if self.core.on_full == "reject" else parts:
                added += finish(self.core.insert(digests))
            if self.core.over_capacity and not was_over:
                _logger.warning("a filter is over capacity, and its error rate is rising")
            return added

        defer = partial(self._defer, parts)
        return run_locked([self._lock], partial(self._alone, set_bits), defer)

    def exclusively(self, work: Callable[[], T], *others: FilterState) -> T:
        """Call a function while nothing else changes this filter or those others.

        The next four methods may be called only from such a function.
        """
        states = {self, *others}
        for state in states:
            work = partial(state._alone, work)
        return run_locked([state._lock for state in states], work, _refuse_nested)

    def require_writable(self) -> None:
        if self.core.is_read_only:
            raise ReadOnlyError("this filter is memory-mapped: load it without mmap to change it")

    def unmark(self) -> None:
        self.is_complete, self.epoch = False, new_epoch()

    def remove_bits(self, start: Callable[[], Steps[None]]) -> None:
        """Run a clear or a shrink to its end, whatever interrupts it."""
        try:
            self._unfinished = start
            self._finish_removing()
        except BaseException:
            self._finish_removing()
            raise

    def exchange(self, other: FilterState) -> None:
        """Swap two filters' contents in one statement."""
        a, b = self, other
        a.unmark()
        b.unmark()
        a.core, b.core, a.deferred, b.deferred = b.core, a.core, b.deferred, a.deferred

    def _alone(self, work: Callable[[], T]) -> T:
        """Keep the kernel's inserts out too while `work` runs. The lock must be held."""
        self.may_add_unlocked = False
        self._catch_up()
        result = work()
        self._catch_up()
        self.may_add_unlocked = self.core.may_insert_one and not self.core.is_read_only
        return result

    def _catch_up(self) -> None:
        self._finish_removing()
        if deferred := self.deferred:
            finish(self.core.insert(b"".join(deferred)))
            self.deferred -= deferred  # A handler may have deferred more meanwhile.

    def _finish_removing(self) -> None:
        if self._unfinished:
            finish(self._unfinished())
            self._unfinished = None

    def _defer(self, parts: Iterable[Bytes]) -> bytearray:
        self.require_writable()
        if self.core.on_full == "reject":  # Only an insert can tell whether there is room.
            _refuse_nested()
        keys, added = set[bytes](), bytearray()
        for digest in _split(b"".join(parts)):
            added.append(digest not in keys and not self.query(digest)[0])
            keys.add(digest)
        self.deferred |= keys
        return added


def _refuse_nested() -> NoReturn:
    raise RuntimeError(
        "this call has interrupted another on the same filter, as a signal handler can, so it "
        "cannot change the filter: set a flag there, and make the change once the handler returns"
    )


def _split(digests: Bytes) -> list[bytes]:
    return [bytes(digests[at : at + DIGEST_BYTES]) for at in range(0, len(digests), DIGEST_BYTES)]
