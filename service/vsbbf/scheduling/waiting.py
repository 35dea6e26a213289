"""Provides the ways to wait that asyncio leaves to its callers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

RESTART_SECONDS = 1.0

_logger = logging.getLogger("vsbbf")


async def repeat(step: Callable[[], Awaitable[None]], what: str) -> None:
    """Run a background task's step until it is cancelled. An exception is only logged."""
    while True:
        try:
            await step()
        except Exception:
            _logger.exception("%s failed, and is tried again", what)
            await asyncio.sleep(RESTART_SECONDS)


async def wait_at_most(seconds: float | None, event: asyncio.Event) -> None:
    """Wait until the event is set or the time is up, whichever comes first."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def poll(condition: Callable[[], bool], seconds: float) -> bool:
    """Wait this long at most for what another thread brings about, and return whether it has."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.001)
    return condition()


async def await_all(calls: Iterable[Awaitable[T]]) -> list[T]:
    """Await all the calls, even if one raises, so that no work outlives its request."""
    waited = list(calls)
    if len(waited) == 1:
        return [await waited[0]]
    results = []
    for outcome in await asyncio.gather(*waited, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results


async def run_to_its_end(work: Coroutine[Any, Any, None]) -> None:
    """Await work that goes on even if the caller is cancelled."""
    task = asyncio.create_task(work)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.shield(task)
