"""Running long work on the event loop without keeping other requests waiting."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing
from time import perf_counter
from typing import TypeVar

from vsbbf.filter.budget import Budget
from vsbbf.filter.buffers import Bytes
from vsbbf.filter.clock import Clock
from vsbbf.filter.core import Core
from vsbbf.filter.file import read_filter
from vsbbf.filter.steps import Steps

T = TypeVar("T")

TURN_SECONDS = 0.0005


async def take_turns(steps: Steps[T]) -> T:
    """Run the steps, letting others in whenever a turn is used up."""
    deadline = perf_counter() + TURN_SECONDS
    try:
        while True:
            next(steps)
            if perf_counter() >= deadline:
                await asyncio.sleep(0)
                deadline = perf_counter() + TURN_SECONDS
    except StopIteration as stop:
        result: T = stop.value
        return result
    finally:
        steps.close()


async def receive_filter(
    read: Callable[[int], Awaitable[Bytes]], size_bytes: int | None, budget: Budget, clock: Clock
) -> Core:
    """Build a filter from its file as that arrives."""
    with closing(read_filter(size_bytes, budget, clock)) as reading:
        try:
            wanted = next(reading)
            while True:
                wanted = reading.send(await read(wanted))
                await asyncio.sleep(0)
        except StopIteration as stop:
            core: Core = stop.value
            return core
