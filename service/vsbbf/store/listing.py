"""Lists filters a page at a time, by name or the largest first."""

import asyncio
import heapq
from collections.abc import AsyncIterator
from contextlib import suppress

from vsbbf.errors import FilterDamagedError, FilterNotFoundError
from vsbbf.store.backend import Backend
from vsbbf.store.results import FilterPage, FilterStats

_SLICE_NAMES = 250
_SLICE_STATS = 10


async def page(
    store: Backend, prefix: str, after: str | None, limit: int, search: str = ""
) -> FilterPage:
    """Return a page of filters by name. `search` is a part of the name, in any case."""
    names: list[str] = []
    async for some in _matching(store, prefix, after, search):
        if len(names := names + some) > limit:
            break
    return FilterPage(
        await _describe(store, names[:limit]), names[limit - 1] if len(names) > limit else None
    )


async def largest(store: Backend, prefix: str, limit: int, search: str = "") -> FilterPage:
    best: list[tuple[int, str]] = []
    async for some in _matching(store, prefix, None, search):
        best = heapq.nsmallest(limit, best + [(-store.size_of(name), name) for name in some])
    return FilterPage(await _describe(store, [name for _, name in best]), None)


async def _matching(
    store: Backend, prefix: str, after: str | None, search: str
) -> AsyncIterator[list[str]]:
    part = search.casefold()
    while names := await store.names(prefix, after, _SLICE_NAMES):
        yield [name for name in names if part in name.casefold()]
        after = names[-1]
        await asyncio.sleep(0)


async def _describe(store: Backend, names: list[str]) -> list[FilterStats]:
    async def describe(name: str) -> FilterStats | None:
        with suppress(FilterNotFoundError, FilterDamagedError):
            return await store.stats(name)
        return None

    found: list[FilterStats] = []
    for at in range(0, len(names), _SLICE_STATS):
        found += filter(None, await asyncio.gather(*map(describe, names[at : at + _SLICE_STATS])))
    return found
