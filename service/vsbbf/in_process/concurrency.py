"""Keeps an in-process filter right beside threads, signal handlers, exceptions and forks.

All four can stop a change between any two lines, and then use the filter. So the filter answers
rightly at every line, and no cleanup has to run for that to be true.

- A query takes no lock. If bits were taken away while it ran, it asks again under the lock.
- A change holds the lock. The kernel adds a single key without it, but not while it is held.
- A clear or a shrink is noted as unfinished before it starts. If it is cut short, it is run again:
  at once after an exception, and otherwise before the next change.
- A signal handler cannot wait for the change that it has interrupted. It can read and save. The
  keys that it adds are deferred: queries and files include them, and they are inserted once that
  change has ended. Any other change is refused.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn, Self, TypeVar

from vsbbf import kernel
from vsbbf.errors import ReadOnlyError
from vsbbf.filter.core import Core
from vsbbf.filter.stats import new_epoch
from vsbbf.in_process.change_lock import ChangeLock
from vsbbf.in_process.copying import copy_core
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes, all_flagged
from vsbbf.scheduling.steps import Steps, finish

T = TypeVar("T")


def _refuse_nested() -> NoReturn:
    raise RuntimeError(
        "this call has interrupted another on the same filter, as a signal handler can, so it "
        "cannot change the filter: set a flag there, and make the change once the handler returns"
    )


class ConcurrentFilter(kernel.FilterBase):
    """Holds a core, and offers the only ways in which it may be read and changed."""

    __slots__ = ("_epoch", "_lock", "_unfinished")

    _core: Core

    def _adopt(self, core: Core) -> None:
        self._lock = ChangeLock()
        self._unfinished: Callable[[], Steps[None]] | None = None
        self._core, self._deferred, self._may_add_unlocked = core, None, False
        self._unmark()

    def _unmark(self) -> None:
        self._is_complete, self._epoch = False, new_epoch()

    # Reading.

    def _read(self, read: Callable[[], T]) -> T:
        """Call a function that only reads the filter."""
        version = self._version()
        result = read()
        return result if self._version() == version else self._lock.run(read, if_nested=read)

    def _version(self) -> object:
        """Return a value that changes before any bits are taken away or swapped."""
        return self._epoch, self._core, self._core.removals, self._core.renewals

    def _query(self, digests: Bytes, if_complete: bool = False) -> bytearray:
        """Flag the keys of one slice that may be present."""

        def query() -> bytearray:
            core, deferred, is_complete = self._core, self._deferred, self._is_complete
            if if_complete and not is_complete:
                return all_flagged(digests)
            present = core.query(digests)
            for position, digest in enumerate(_split(digests) if deferred else ()):
                present[position] |= digest in (deferred or ())
            return present

        return self._read(query)

    def _read_whole(self, read: Callable[[Core], T]) -> T:
        """Call a function with a core that has every key, and that stays as it is meanwhile."""

        def read_nested() -> T:
            if not (deferred := self._deferred):
                return read(self._core)
            core = copy_core(self._core)
            finish(core.insert(b"".join(deferred)))
            return read(core)

        return self._lock.run(partial(self._locked, lambda: read(self._core)), read_nested)

    # Changing.

    def _exclusively(self, work: Callable[[], T], others: Sequence[Self] = ()) -> T:
        """Call a function while nothing else changes this filter or those others."""
        # Every thread takes the locks in the same order, so none can wait for another in a circle.
        for _, each in sorted({id(each): each for each in (self, *others)}.items()):
            work = partial(each._lock.run, partial(each._locked, work), _refuse_nested)
        return work()

    def _insert(self, digests: Bytes, insert: Callable[[], bytearray]) -> bytearray:
        """Call a function that inserts these keys, or else defer them."""
        return self._lock.run(partial(self._locked, insert), partial(self._defer, digests))

    def _remove_bits(self, start: Callable[[], Steps[None]]) -> None:
        """Run a clear or a shrink to its end, whatever interrupts it. The lock must be held."""
        try:
            self._unfinished = start
            self._finish_removing()
        except BaseException:
            self._finish_removing()
            raise

    def _exchange(self, other: Self) -> None:
        """Swap two filters' contents in one statement. Both locks must be held."""
        self._unmark()
        other._unmark()
        _exchange_contents(self, other)

    def _require_writable(self) -> None:
        if self._core.is_read_only:
            raise ReadOnlyError("this filter is memory-mapped: load it without mmap to change it")

    def _locked(self, work: Callable[[], T]) -> T:
        self._may_add_unlocked = False
        self._catch_up()
        result = work()
        self._catch_up()
        self._may_add_unlocked = self._core.may_insert_one and not self._core.is_read_only
        return result

    def _catch_up(self) -> None:
        self._finish_removing()
        if deferred := self._deferred:
            finish(self._core.insert(b"".join(deferred)))
            self._deferred = (self._deferred or deferred) - deferred or None

    def _finish_removing(self) -> None:
        if self._unfinished:
            finish(self._unfinished())
            self._unfinished = None

    def _defer(self, digests: Bytes) -> bytearray:
        self._require_writable()
        if self._core.on_full == "reject":  # Only an insert can tell whether there is room.
            _refuse_nested()
        keys, added = set[bytes](), bytearray()
        for digest in _split(digests):
            added.append(digest not in keys and not self._query(digest)[0])
            keys.add(digest)
        new = frozenset(keys)
        self._deferred = (self._deferred or new) | new or None
        return added


def _exchange_contents(a: ConcurrentFilter, b: ConcurrentFilter) -> None:
    a._core, b._core, a._deferred, b._deferred = b._core, a._core, b._deferred, a._deferred


def _split(digests: Bytes) -> list[bytes]:
    return [bytes(digests[at : at + DIGEST_BYTES]) for at in range(0, len(digests), DIGEST_BYTES)]
