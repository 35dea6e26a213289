"""Runs long work on the event loop without keeping other requests waiting."""

import asyncio
from time import perf_counter
from typing import TypeVar

from vsbbf.scheduling.steps import Stepper, Steps

T = TypeVar("T")

TURN_SECONDS = 0.0005


class Turn:
    """A turn is how long one piece of work may keep the event loop to itself."""

    __slots__ = ("_deadline",)

    def __init__(self) -> None:
        self._deadline = perf_counter() + TURN_SECONDS

    async def pause_if_over(self) -> None:
        """If the turn is used up, let other work run and then begin a new one."""
        if perf_counter() >= self._deadline:
            await asyncio.sleep(0)
            self._deadline = perf_counter() + TURN_SECONDS


async def run_cooperatively(steps: Steps[T]) -> T:
    """Run the steps, and let other work in whenever a turn is used up."""
    stepper, turn = Stepper(steps), Turn()
    try:
        while stepper.step():
            await turn.pause_if_over()
    finally:
        steps.close()
    return stepper.result
