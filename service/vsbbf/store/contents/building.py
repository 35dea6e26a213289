"""Builds a new filter of either kind, from a plan or from its file while that arrives."""

import asyncio
from collections.abc import Generator
from contextlib import closing
from typing import TypeVar

from vsbbf.filter.core import Core
from vsbbf.filter.format.header import is_exact
from vsbbf.filter.format.stream import read_after_header, take_header
from vsbbf.filter.sizing.plan import Plan
from vsbbf.kernel.buffers import Bytes
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import Stepper
from vsbbf.store.contents.interface import Read
from vsbbf.store.entry import Entry
from vsbbf.store.persistence import Persistence

T = TypeVar("T")


class EntryBuilder:
    """Makes entries that are not recorded yet, and do not have their names yet."""

    def __init__(self, persistence: Persistence, budget: Budget, clock: Clock) -> None:
        self._persistence, self._budget, self._clock = persistence, budget, clock

    async def from_plan(self, name: str, plan: Plan, is_implicit: bool) -> Entry:
        """Make an empty filter. `is_implicit` says that an insert asks for it, and not a user."""
        if plan.exact:
            return await self._persistence.create_exact(name, plan, is_implicit)
        return Entry(name, await run_cooperatively(Core.create(plan, self._budget, self._clock)))

    async def from_file(self, name: str, read: Read, size_bytes: int | None) -> Entry:
        header = await feed_reader(take_header(), read)
        if is_exact(header):
            return await self._persistence.receive_exact(name, header, read, size_bytes)
        core = await feed_reader(
            read_after_header(header, size_bytes, self._budget, self._clock), read
        )
        core.redate()
        return Entry(name, core)


async def feed_reader(reader: Generator[int, Bytes, T], read: Read) -> T:
    """Give a file's reader the bytes that it asks for, as they arrive."""
    with closing(reader):
        stepper, data = Stepper(reader), None
        while stepper.step(data):
            data = await read(stepper.yielded)
            await asyncio.sleep(0)
    return stepper.result
