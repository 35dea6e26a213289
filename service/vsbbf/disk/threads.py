"""Runs calls that block on the disk in threads, so that a hung disk makes no one wait for ever."""

import asyncio
import errno
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from vsbbf.scheduling.waiting import poll

STALL_SECONDS = 30.0

P = ParamSpec("P")
T = TypeVar("T")

_running: set[Future[Any]] = set()
_hung: set[Future[Any]] = set()


async def in_thread(call: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run a call in a thread, and wait for it with a time limit.

    After a TimeoutError the call may still finish. Until it does, other calls fail at once.
    """
    return await in_thread_among(_hung, partial(call, *args, **kwargs))


async def in_thread_among(hung: set[Future[Any]], call: Callable[[], T]) -> T:
    """Do as `in_thread` does, but if the call hangs, fail only those that share this set."""
    timeout = TimeoutError(errno.ETIMEDOUT, f"no progress for {2 * STALL_SECONDS:g} seconds")
    if hung:
        raise timeout
    done = start_thread(call)
    try:
        # Not `wait_for`, which in Python 3.11 ignores a cancellation that comes as the call ends.
        async with asyncio.timeout(2 * STALL_SECONDS):
            return await asyncio.wrap_future(done)
    except TimeoutError:
        hung.add(done)
        done.add_done_callback(hung.discard)
        raise timeout from None


def start_thread(call: Callable[[], T]) -> Future[T]:
    done: Future[T] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            done.set_result(call())
        except BaseException as error:
            done.set_exception(error)

    try:
        threading.Thread(target=run, daemon=True).start()
    except RuntimeError:
        raise OSError(errno.EAGAIN, "the system allows this process no more threads") from None
    _running.add(done)
    done.add_done_callback(_running.discard)
    return done


async def wait_for_threads(seconds: float) -> bool:
    """Wait this long at most for the calls under way, and return whether all have ended."""
    return await poll(lambda: not _running, seconds)


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # the next start tries again
            path.unlink()


def remove_later(paths: list[Path]) -> None:
    if paths and not _hung:
        with suppress(OSError):
            start_thread(lambda: remove(paths))
