"""Puts a filter in front of a key-value store."""

import asyncio
import inspect
import time
from collections.abc import AsyncIterable, Callable, Iterable, Mapping
from typing import Any, TypeVar

from vsbbf_client._driving import drive, drive_async
from vsbbf_client._endpoint import Sleep
from vsbbf_client._guard_flows import GuardFlow, GuardFlows, GuardStats

T = TypeVar("T")

_MISSING = object()


class Guard:
    """Writes go to the filter and then the store; reads skip the store for keys it cannot have.

    `filter` is a `Filter` of this package or of `vsbbf`. `store` is a mapping, or has some of the
    methods below, or is a redis-py client. Every writer of the store must go through a guard on
    this filter. Nothing is skipped until a `backfill` has finished, here or in another process.
    """

    def __init__(self, filter: Any, store: Any) -> None:
        self._flows = GuardFlows(filter, store)

    def get(self, key: Any, default: Any = None) -> Any:
        return self._run(self._flows.get(key, default))

    def get_many(self, keys: Iterable[Any], default: Any = None) -> list[Any]:
        """Return a value for each key, in order."""
        return self._run(self._flows.get_many(keys, default))

    def contains(self, key: Any) -> bool:
        """Return whether the store has the key. The answer is exact."""
        return self._run(self._flows.contains(key))

    __contains__ = contains

    def set(self, key: Any, value: Any) -> None:
        """Store a value. If the filter cannot take the key, raise and leave the store as it is."""
        self.set_many({key: value})

    __setitem__ = set

    def set_many(self, items: Mapping[Any, Any] | Iterable[tuple[Any, Any]]) -> None:
        self._run(self._flows.set_many(items))

    def delete(self, key: Any) -> None:
        """Delete a key from the store, if it is there. The filter keeps it."""
        self._run(self._flows.delete(key))

    __delitem__ = delete

    def __getitem__(self, key: Any) -> Any:
        if (value := self.get(key, _MISSING)) is _MISSING:
            raise KeyError(key)
        return value

    __iter__ = None  # or Python would ask for the keys 0, 1, 2 and so on

    def backfill(
        self, keys: Iterable[Any] | None = None, progress: Callable[[int], object] | None = None
    ) -> int:
        """Add the store's keys, mark the filter complete, and return their number.

        `keys` is for a store that cannot list them. `progress` is called with the number so far.
        """
        return self._run(self._flows.backfill(keys, progress))

    def stats(self) -> GuardStats:
        return self._flows.stats

    def __repr__(self) -> str:
        return f"<vsbbf_client.Guard {self._flows}>"

    def _run(self, flow: GuardFlow[T]) -> T:
        return drive(flow, _perform)


class AsyncGuard:
    """This is `Guard` for asyncio.

    The filter and the store may each be async, or quick and blocking.
    """

    def __init__(self, filter: Any, store: Any) -> None:
        self._writes: set[asyncio.Task[None]] = set()
        self._flows = GuardFlows(filter, store)

    async def get(self, key: Any, default: Any = None) -> Any:
        return await self._run(self._flows.get(key, default))

    async def get_many(self, keys: Iterable[Any], default: Any = None) -> list[Any]:
        return await self._run(self._flows.get_many(keys, default))

    async def contains(self, key: Any) -> bool:
        return await self._run(self._flows.contains(key))

    async def set(self, key: Any, value: Any) -> None:
        await self.set_many({key: value})

    async def set_many(self, items: Mapping[Any, Any] | Iterable[tuple[Any, Any]]) -> None:
        # A cancelled write may still reach the store, and then the filter must hear of it too.
        self._writes.add(write := asyncio.create_task(self._run(self._flows.set_many(items))))
        write.add_done_callback(self._writes.discard)
        await asyncio.shield(write)

    async def delete(self, key: Any) -> None:
        await self._run(self._flows.delete(key))

    async def backfill(
        self,
        keys: Iterable[Any] | AsyncIterable[Any] | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> int:
        return await self._run(self._flows.backfill(keys, progress))

    def stats(self) -> GuardStats:
        return self._flows.stats

    def __repr__(self) -> str:
        return f"<vsbbf_client.AsyncGuard {self._flows}>"

    async def _run(self, flow: GuardFlow[T]) -> T:
        return await drive_async(flow, _perform_async)


def _perform(effect: Callable[[], Any] | Sleep) -> object:
    if isinstance(effect, Sleep):
        time.sleep(effect.seconds)
        return None
    outcome = effect()
    if inspect.iscoroutine(outcome):  # a write that never ran would pass for done
        outcome.close()
        raise TypeError("an async filter or store needs AsyncGuard")
    return outcome


async def _perform_async(effect: Callable[[], Any] | Sleep) -> object:
    outcome = asyncio.sleep(effect.seconds) if isinstance(effect, Sleep) else effect()
    return await outcome if inspect.isawaitable(outcome) else outcome
