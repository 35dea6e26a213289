"""Builds a filter from its file while that arrives over the network."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing

from vsbbf.filter.core import Core
from vsbbf.filter.format.stream import read_filter
from vsbbf.kernel.buffers import Bytes
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.steps import Stepper


async def receive_filter(
    read: Callable[[int], Awaitable[Bytes]], size_bytes: int | None, budget: Budget, clock: Clock
) -> Core:
    """Build a filter from its file as that arrives."""
    with closing(read_filter(size_bytes, budget, clock)) as reader:
        stepper, data = Stepper(reader), None
        while stepper.step(data):
            data = await read(stepper.yielded)
            await asyncio.sleep(0)
    return stepper.result
