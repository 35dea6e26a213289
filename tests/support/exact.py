"""Exact filters in the test's own process, made small and quick enough to reach every state."""

import asyncio
from itertools import compress

import numpy as np

from tests.support.server import WAIT_SECONDS
from vsbbf.disk import threads
from vsbbf.disk.exact import upkeep, write_buffer
from vsbbf.kernel.keys import digest_all

EXACT = {"capacity": 1000, "exact": True}


def scale_down(monkeypatch):
    """A buffer then takes 341 keys, runs merge by their sizes, and a filter rests at once."""
    monkeypatch.setattr(write_buffer, "MAX_SLOTS", 512)
    monkeypatch.setattr(upkeep, "_SMALL_RUN_ENTRIES", 16)
    monkeypatch.setattr(upkeep, "REST_SECONDS", 0.02)
    monkeypatch.setattr(upkeep, "RETRY_SECONDS", 0.05)


def crafted(words):
    """Return digests that are just these pairs of numbers."""
    return np.array(list(words), "<u8").tobytes()


async def until(condition):
    async with asyncio.timeout(WAIT_SECONDS):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.002)


async def at_rest(store, name):
    """Wait until the filter's background work is done, and return its stats."""
    work = store.entry(name).exact.upkeep
    now = upkeep.time.monotonic
    await until(lambda: now() > work._last_change + upkeep.REST_SECONDS)
    work.review()
    await until(lambda: not work._jobs)
    await threads.wait_for_threads(WAIT_SECONDS)
    return await store.stats(name)


async def add(store, name, keys):
    return [*map(bool, (await store.insert(name, digest_all(keys))).added)]


async def remove(store, name, keys):
    return [*map(bool, await store.remove(name, digest_all(keys)))]


async def members(store, name, among):
    """Return which of these keys are in. The filter must count just as many."""
    found = set(compress(among, (await store.query(name, digest_all(among))).present))
    assert (await store.stats(name)).count == len(found)
    return found


async def filled(store, name, *batches, **spec):
    """Create a filter that has one run for each batch, until it merges them."""
    await store.create(name, EXACT | spec)
    for keys in batches:
        await add(store, name, keys)
        await store.entry(name).exact.flush()
