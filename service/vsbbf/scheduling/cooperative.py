"""Running long work on the event loop without keeping other requests waiting."""

import asyncio
from time import perf_counter
from typing import TypeVar

from vsbbf.scheduling.steps import Steps

T = TypeVar("T")

TURN_SECONDS = 0.0005


async def run_cooperatively(steps: Steps[T]) -> T:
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
