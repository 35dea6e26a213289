"""Two ways to wait that asyncio leaves to its callers."""

import asyncio
from collections.abc import Awaitable, Iterable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")


async def wait_at_most(seconds: float | None, event: asyncio.Event) -> None:
    """Until the event is set or the time is up, whichever comes first."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def all_of(calls: Iterable[Awaitable[T]]) -> list[T]:
    """Lets all of them end before it raises, so that no work outlives its request."""
    waited = list(calls)
    if len(waited) == 1:
        return [await waited[0]]
    results = []
    for outcome in await asyncio.gather(*waited, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results
