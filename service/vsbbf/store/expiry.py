"""Drops filters soon after their time is up, and never before."""

import asyncio
import heapq
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

from vsbbf.errors import StorageError
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.waiting import await_all, repeat, wait_at_most
from vsbbf.store.entry import Entry

_LONGEST_SLEEP_SECONDS = 1.0
_AT_ONCE = 256


class _Deadline(NamedTuple):
    """Says when to look at an entry again. Deadlines sort by their time."""

    time: float
    entry_id: int


class Expiry:
    """Keeps the filters that have a lifetime in order of expiry, and drops them in a task."""

    def __init__(self, clock: Clock, drop_if_due: Callable[[str], Awaitable[None]]) -> None:
        self._clock = clock
        self._drop_if_due = drop_if_due
        self._entries: dict[int, Entry] = {}
        self._deadlines: list[_Deadline] = []
        """This is a heap. Some of its deadlines have since been moved or removed."""
        self._changed = asyncio.Event()

    async def start(self) -> None:
        await self._sweep()
        self._task = asyncio.create_task(repeat(self._wait_and_sweep, "dropping expired filters"))

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    def times(self) -> list[float]:
        """Return when each filter that has a lifetime expires."""
        return [entry.metadata.expires_at or 0 for entry in self._entries.values()]

    def is_due(self, entry: Entry) -> bool:
        return entry.metadata.expires_at is not None and entry.metadata.expires_at <= self._clock()

    def watch(self, entry: Entry) -> None:
        """Take note of a filter whose lifetime may have changed."""
        if entry.metadata.expires_at is None:
            self.forget(entry)
            return
        self._entries[id(entry)] = entry
        heapq.heappush(self._deadlines, _Deadline(entry.metadata.expires_at, id(entry)))
        if len(self._deadlines) > 2 * len(self._entries) + _AT_ONCE:
            current = self._entries.items()
            self._deadlines = sorted(
                _Deadline(each.metadata.expires_at or 0, key) for key, each in current
            )
        self._changed.set()

    def forget(self, entry: Entry) -> None:
        self._entries.pop(id(entry), None)

    async def _wait_and_sweep(self) -> None:
        seconds = self._deadlines[0].time - self._clock() if self._deadlines else None
        await wait_at_most(seconds and min(seconds, _LONGEST_SLEEP_SECONDS), self._changed)
        self._changed.clear()
        await self._sweep()

    async def _sweep(self) -> None:
        while due := self._take_due():
            await await_all(map(self._drop, due))

    def _take_due(self) -> set[Entry]:
        due: set[Entry] = set()
        while self._deadlines and self._deadlines[0].time <= self._clock() and len(due) < _AT_ONCE:
            entry = self._entries.get(heapq.heappop(self._deadlines).entry_id)
            if entry and self.is_due(entry):
                due.add(entry)
        return due

    async def _drop(self, entry: Entry) -> None:
        try:
            with suppress(StorageError):
                await self._drop_if_due(entry.name)
        finally:
            if id(entry) in self._entries:  # the drop failed, or it was renamed meanwhile
                heapq.heappush(
                    self._deadlines, _Deadline(self._clock() + _LONGEST_SLEEP_SECONDS, id(entry))
                )
