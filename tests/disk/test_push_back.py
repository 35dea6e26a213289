import asyncio

from vsbbf.disk.maintenance import scheduler
from vsbbf.disk.persistence import DiskPersistence
from vsbbf.kernel.keys import digest_all
from vsbbf.store.store import Store


async def test_inserts_that_outrun_snapshots_wait_for_them(data, monkeypatch):
    monkeypatch.setattr(scheduler, "OVERRUN_BYTES", 0)
    store = Store(1 << 20, DiskPersistence(data, "always", 1000))
    await store.open()
    await store.create("a", {"capacity": 10_000})
    longest = 0

    async def insert(first):
        nonlocal longest
        for start in range(first, first + 2000, 200):
            await store.insert("a", digest_all(range(start, start + 200)))
            longest = max(longest, (await store.server_stats()).storage.log_bytes)

    await asyncio.gather(*map(insert, range(0, 10_000, 2000)))
    bound = scheduler.OVERRUN_FACTOR * (await store.stats("a")).charged_bytes / 2
    await store.close()
    assert longest < bound + 5 * 200 * 17
