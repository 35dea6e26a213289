"""Implements the lock that lets one thread at a time change a filter."""

import os
import threading
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakSet

T = TypeVar("T")


class ChangeLock:
    """No exception leaves this lock held, no thread waits for itself, and a fork frees it.

    Each `with` is on one line with its body, and uses a lock that is written in C. Python runs no
    signal handler and no trace function between taking such a lock and the `with` guarding it.
    """

    def __init__(self) -> None:
        self._reset()
        _locks.add(self)

    def run(self, work: Callable[[], T], if_nested: Callable[[], T]) -> T:
        """Wait for other threads, and call `work`.

        If this thread is in the middle of other work here, as a signal handler may find it, call
        `if_nested` instead.
        """
        with self._turn: return if_nested() if self._busy.locked() else self._run(work)  # fmt: skip

    def _run(self, work: Callable[[], T]) -> T:
        with self._busy: return work()  # fmt: skip

    def _reset(self) -> None:
        self._turn, self._busy = threading.RLock(), threading.Lock()


_locks: WeakSet[ChangeLock] = WeakSet()


def _reset_all() -> None:
    """Free every lock in a forked process, where the threads that held them do not exist."""
    for lock in _locks:
        lock._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_all)
