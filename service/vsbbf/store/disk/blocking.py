"""Calls that block on the disk, in threads that a hung disk cannot make anyone wait for."""

import asyncio
import errno
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import ParamSpec

from vsbbf.store import eager

STALL_SECONDS = 30.0

P = ParamSpec("P")

_hung: set[Future[None]] = set()


async def in_thread(call: Callable[P, object], *args: P.args, **kwargs: P.kwargs) -> None:
    """After a TimeoutError the call may still finish. Until it does, others fail at once."""
    await eager.in_task()
    timeout = TimeoutError(errno.ETIMEDOUT, f"no progress for {2 * STALL_SECONDS:g} seconds")
    if _hung:
        raise timeout
    done: Future[None] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            call(*args, **kwargs)
        except BaseException as error:
            done.set_exception(error)
        else:
            done.set_result(None)

    _start(run)
    try:
        await asyncio.wait_for(asyncio.wrap_future(done), 2 * STALL_SECONDS)
    except TimeoutError:
        _hung.add(done)
        done.add_done_callback(_hung.discard)
        raise timeout from None


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # the next start tries again
            path.unlink()


def remove_later(paths: list[Path]) -> None:
    if paths and not _hung:
        with suppress(OSError):
            _start(lambda: remove(paths))


def _start(work: Callable[[], None]) -> None:
    try:
        threading.Thread(target=work, daemon=True).start()
    except RuntimeError:
        raise OSError(errno.EAGAIN, "the system allows this process no more threads") from None
