"""Implements the locks that let one thread at a time change a filter.

No exception leaves one held, a fork frees them, and a signal handler cannot deadlock on them.

A thread first takes its turn on each filter that it needs, and only then makes them busy. It may
wait long for a turn, so it must not keep a handler out meanwhile: the thread that it waits for may
be the one that the handler has interrupted. So a call that has interrupted another skips the turns,
and waits only for work that is under way.
"""

import os
import threading
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import TypeVar

T = TypeVar("T")


class ChangeLock:
    """This is one filter's lock. `run_locked` takes it."""

    def __init__(self) -> None:
        self.reset()
        # A WeakSet's callback is in Python, and would swallow a Ctrl-C that lands in it.
        _locks.add(weakref.ref(self, _locks.discard))

    def reset(self) -> None:
        self.turn = threading.Lock()
        """Threads queue for this. A call that has interrupted another skips it."""
        self.owner = threading.RLock()
        """This keeps other threads out, and lets the thread that holds it in again."""
        self.busy = threading.Lock()
        """This is held during the work, so its owner can tell that it has interrupted itself."""


class _Thread(threading.local):
    """Each thread holds its own `inside` lock for as long as it is in `run_locked`."""

    def __init__(self) -> None:
        self.inside = threading.Lock()


_locks: set[weakref.ref[ChangeLock]] = set()
_thread = _Thread()


def run_locked(locks: Iterable[ChangeLock], work: Callable[[], T], if_nested: Callable[[], T]) -> T:
    """Wait for other threads, and call `work` with these locks held.

    If this thread is in the middle of other work under one of them, call `if_nested` instead.
    """
    ordered = sorted(locks, key=id)  # With one order, threads cannot wait in a circle.
    for lock in ordered:
        work = partial(_holding, lock.owner, partial(_unless_busy, lock, work, if_nested))
    if _thread.inside.locked():
        return work()
    for lock in ordered:
        work = partial(_holding, lock.turn, work)
    return _holding(_thread.inside, work)


def _unless_busy(lock: ChangeLock, work: Callable[[], T], if_nested: Callable[[], T]) -> T:
    return if_nested() if lock.busy.locked() else _holding(lock.busy, work)


def _holding(lock: AbstractContextManager[object], work: Callable[[], T]) -> T:
    # The lock is written in C and this is one line, so that neither a signal handler nor a trace
    # function can raise while the lock is held and the `with` is not guarding it.
    with lock: return work()  # noqa: E701  # fmt: skip


def _reset_all() -> None:
    """Free every lock in a forked process, where the threads that held them do not exist."""
    for reference in list(_locks):
        if lock := reference():
            lock.reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_all)
