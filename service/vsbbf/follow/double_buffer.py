"""Holds a followed filter's bits: the copy that answers queries, and the next as it is built."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from vsbbf.errors import InvalidSpecError
from vsbbf.filter.core import Core
from vsbbf.filter.sizing.plan import Plan, make_plan
from vsbbf.filter.spec import parse_spec
from vsbbf.kernel.keys import digest_list
from vsbbf.memory.budget import FILTER_BOOKKEEPING_BYTES, Budget, layer_bytes_within
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import SLICE_KEYS, finish

HEADROOM = 1.5
MIN_CAPACITY = 10_000


class DoubleBuffer:
    """Serves one copy of a filter while a scan fills another, and then swaps them."""

    def __init__(self, budget: Budget, clock: Clock, error_rate: float) -> None:
        self.is_complete = False
        """The serving copy has had a whole scan, and every write since that began."""
        self._budget, self._clock, self._error_rate = budget, clock, error_rate
        # It stands in while there is no copy, so that there are always stats.
        self.serving = self._empty = finish(Core.create(self._plan(capacity=1), budget, clock))
        self._building: Core | None = None
        self._writer = asyncio.Lock()

    @property
    def count(self) -> int:
        return self.serving.generations[0].count

    @property
    def has_outgrown_its_plan(self) -> bool:
        return self.serving.over_capacity or len(self.serving.layers) > 1

    async def add(self, keys: list[bytes], scanned: bool = False) -> None:
        for at in range(0, len(keys), SLICE_KEYS):
            digests = digest_list([*keys[at : at + SLICE_KEYS]])
            async with self._writer:
                if self.is_complete and not scanned:
                    await run_cooperatively(self.serving.insert(digests))
                if self._building:
                    await run_cooperatively(self._building.insert(digests))

    @asynccontextmanager
    async def building(self, keys: int) -> AsyncIterator[None]:
        """Put whatever is added during the block into a new copy, which then takes over."""
        plan = self._plan(capacity=max(int(keys * HEADROOM), MIN_CAPACITY))
        if not self.is_complete or plan.charged_bytes > self._budget.free_bytes:
            self.is_complete = False
            await self._serve(self._empty)
        if plan.charged_bytes > self._budget.free_bytes:
            room = layer_bytes_within(self._budget.free_bytes - FILTER_BOOKKEEPING_BYTES)
            with suppress(InvalidSpecError):  # then nothing useful fits, and creating says so
                plan = self._plan(memory=room, capacity=max(keys, 1))
        self._building = await run_cooperatively(Core.create(plan, self._budget, self._clock))
        yield
        await self._serve(self._building)

    async def abandon(self) -> None:
        """Stop trusting the copies, since writes may have been missed. Nothing may be under way."""
        self.is_complete = False
        if unfinished := self._building:
            self._building = None
            await run_cooperatively(unfinished.release())

    async def _serve(self, core: Core) -> None:
        async with self._writer:
            core.take_counters(self.serving)
            old, self.serving = self.serving, core
            self.is_complete, self._building = core is not self._empty, None
        if old is not self._empty:
            finish(old.release())  # in one step: this may be cancelled at any pause

    def _plan(self, **wanted: int) -> Plan:
        error_rate = None if "memory" in wanted else self._error_rate
        return make_plan(parse_spec(self._budget.total_bytes, error_rate=error_rate, **wanted))
