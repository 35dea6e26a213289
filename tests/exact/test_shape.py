"""A filter keeps its bits, its runs and its memory in shape by itself."""

import asyncio
import threading

import pytest

from tests.support.exact import EXACT, add, at_rest, filled, members, remove, until
from tests.support.stores import exported, import_bytes, opened
from vsbbf.disk.exact import runs, upkeep
from vsbbf.errors import FilterFullError, InvalidRequestError, OverBudgetError, StorageError
from vsbbf.filter.core import REFUSED
from vsbbf.kernel.keys import digest_all

pytestmark = pytest.mark.usefixtures("small")

KEYS = range(20_000)


async def reads_for(store, keys):
    before = (await store.stats("a")).disk_reads
    await store.query("a", digest_all(keys))
    return (await store.stats("a")).disk_reads - before


async def test_it_outgrows_its_plan_as_one_layer_and_returns_to_it(data):
    async with opened(data) as store:
        planned, _ = await store.create("a", EXACT)
        for start in range(0, len(KEYS), 250):
            assert not (
                await store.insert("a", digest_all(KEYS[start : start + 250]))
            ).over_capacity
        stats, needed = await at_rest(store, "a"), await store.plan(EXACT | {"capacity": len(KEYS)})
        assert needed.memory_bytes <= stats.memory_bytes <= 1.33 * needed.memory_bytes
        assert (len(stats.layers), stats.rebuilding, stats.over_capacity) == (1, False, False)
        assert stats.runs <= 3
        assert stats.disk_bytes == sum(path.stat().st_size for path in data.glob("filters/*"))
        assert stats.disk_bytes / stats.count < 16.5
        assert 50 < await reads_for(store, range(-20_000, 0)) < 250
        assert len(KEYS) <= await reads_for(store, KEYS) < 1.1 * len(KEYS)
        assert (await store.create("a", EXACT))[1] is False

        await remove(store, "a", KEYS[500:])
        stats = await at_rest(store, "a")
        assert (stats.memory_bytes, stats.stale_keys) == (planned.memory_bytes, 0)
        assert (stats.runs, stats.disk_bytes, stats.removed_keys) == (1, 8 * 1024, 19_500)
        assert await reads_for(store, KEYS[500:]) < 50
        assert await members(store, "a", KEYS) == {*KEYS[:500]}


async def test_a_rebuild_takes_a_new_size_that_lasts(data):
    async with opened(data) as store:
        await filled(store, "a", KEYS[:900], KEYS[900:905])
        for wanted, capacity, error_rate in [
            ({"error_rate": 0.001}, 1000, 0.001),
            ({"capacity": 5000}, 5000, 0.001),
            ({"memory": 18_000}, 10_015, 0.001),
            ({"memory": 8192}, 10_015, pytest.approx(0.044, abs=0.002)),
            ({"capacity": 2000, "error_rate": 0.1}, 2000, 0.1),
            ({}, 2000, 0.1),
        ]:
            assert (await store.rebuild("a", wanted)).rebuilding
            stats = await at_rest(store, "a")
            assert (stats.capacity, stats.error_rate) == (capacity, error_rate)
            assert (stats.runs, stats.rebuilding) == (1, False)
        with pytest.raises(OverBudgetError, match="Ask for less"):
            await store.rebuild("a", {"capacity": 10**10})
        with pytest.raises(InvalidRequestError, match="rebuild it"):
            await store.shrink("a", error_rate=0.2)
    async with opened(data) as store:
        stats, is_new = await store.create("a", EXACT)
        assert (stats.capacity, stats.error_rate, is_new) == (2000, 0.1, False)
        assert await members(store, "a", KEYS) == {*KEYS[:905]}


@pytest.mark.parametrize("change", ["insert", "merge", "clear and insert"])
async def test_keys_that_come_during_a_rebuild_are_kept(data, monkeypatch, change):
    scanning, may_go_on, scan = threading.Event(), threading.Event(), runs.Run.scan

    def first_scan_waits(run, *arguments, **options):
        if not scanning.is_set():
            scanning.set()
            assert may_go_on.wait(60)
        yield from scan(run, *arguments, **options)

    async with opened(data) as store:
        await filled(store, "a", KEYS[:300])
        await filled(store, "b", KEYS[300:600])
        monkeypatch.setattr(runs.Run, "scan", first_scan_waits)
        await store.rebuild("a")
        await until(scanning.is_set)
        if change == "clear and insert":
            await store.clear("a")
        await (store.merge("a", ["b"]) if change == "merge" else add(store, "a", KEYS[300:600]))
        may_go_on.set()
        assert not (await at_rest(store, "a")).rebuilding
        assert await members(store, "a", KEYS) == {*KEYS[300 if "clear" in change else 0 : 600]}


async def test_with_no_room_in_the_budget_it_is_slower_and_right(data):
    async with opened(data, budget=200_000) as store:
        await store.create("a", EXACT)
        await store.create("other", {"memory": 172_032})
        assert (await store.server_stats()).free_bytes < 4096
        for start in range(0, len(KEYS), 2500):
            assert all(await add(store, "a", KEYS[start : start + 2500]))
            assert (await store.server_stats()).used_bytes <= 200_000
        assert all(await remove(store, "a", KEYS[::2]))
        stats = await at_rest(store, "a")
        assert (stats.over_capacity, stats.memory_bytes <= 4096) == (True, True)
        assert await reads_for(store, range(-1000, 0)) > 200
        assert await members(store, "a", KEYS) == {*KEYS[1::2]}
    async with opened(data, budget=200_000) as store:
        assert await members(store, "a", KEYS) == {*KEYS[1::2]}
        await store.drop("other")
        await until(lambda: store.entry("a").exact.bits.plan.capacity > 10_000)
        assert not (await at_rest(store, "a")).over_capacity
        assert await reads_for(store, range(-1000, 0)) < 60


async def test_bits_that_take_most_of_the_budget_are_rebuilt_in_their_own_place(data):
    async with opened(data, budget=200_000) as store:
        await store.create("a", {"memory": "100%", "exact": True})
        await add(store, "a", KEYS)
        await store.rebuild("a", {"memory": 150_000})
        while (stats := await store.stats("a")).memory_bytes > 64:
            assert stats.rebuilding
            await asyncio.sleep(0)
        assert [*(await store.query("a", digest_all([5, "x"]))).present] == [1, 0]
        assert (await at_rest(store, "a")).memory_bytes == 150_000
        assert await members(store, "a", range(30_000)) == {*KEYS}


async def test_reject_counts_exactly_and_degrade_keeps_its_size(data):
    async with opened(data) as store:
        await store.create("a", EXACT | {"capacity": 5, "on_full": "reject"})
        assert await add(store, "a", [1, 2, 1, 3] * 3) == [True, True, False, True] + [False] * 8
        with pytest.raises(FilterFullError, match=r"holds 3 of its 5 keys .* 3 new"):
            await add(store, "a", [1, 4, 5, 6, 6])
        taken = await store.insert_uncommitted("a", digest_all([4, 4, 5, 6, 1, 5]), until_full=True)
        assert [*taken.added] == [1, 0, 1, REFUSED, 0, 0]
        await remove(store, "a", [1])
        assert await add(store, "a", [6]) == [True]

        planned, _ = await store.create("b", EXACT | {"on_full": "degrade"})
        assert (await store.insert("b", digest_all(KEYS))).over_capacity
        assert (await at_rest(store, "b")).memory_bytes == planned.memory_bytes
        assert await members(store, "b", range(30_000)) == {*KEYS}


async def test_changes_wait_for_merges_and_runs_stay_bounded(data, monkeypatch):
    async def refuse(self, chosen):
        raise StorageError("no space")

    monkeypatch.setattr(upkeep, "MAX_RUNS", 6)
    async with opened(data) as store:
        await store.create("a", EXACT)
        with monkeypatch.context() as failing:
            failing.setattr("vsbbf.disk.exact.run_list.RunList.merge", refuse)
            with pytest.raises(StorageError, match=r"has 6 runs .* no space"):
                [await add(store, "a", KEYS[at : at + 300]) for at in range(0, len(KEYS), 300)]
        await until(lambda: len(store.entry("a").exact.base.exact.runs) < 6)
        await add(store, "a", KEYS)
        assert await members(store, "a", KEYS) == {*KEYS}


async def test_an_export_outlasts_a_drop_and_then_the_files_go(data):
    async with opened(data) as store:
        await filled(store, "a", KEYS[:3000], KEYS[3000:3100])
        await remove(store, "a", KEYS[:10])
        export = await store.export("a")
        await add(store, "a", ["later"])
        await store.drop("a")
        file = b"".join([chunk async for chunk in export])
        assert len(file) == export.size_bytes
        del export
        await until(lambda: not any(data.glob("filters/*")))
        await import_bytes(store, "b", file)
        assert await members(store, "b", [*KEYS, "later"]) == {*KEYS[10:3100]}
        assert await exported(store.export("b")) == file


async def test_removals_that_wait_together_share_a_sync(data):
    async with opened(data) as store:
        await filled(store, "a", KEYS[:100])
        await at_rest(store, "a")
        syncs = (await store.server_stats()).storage.log_syncs
        removed = await asyncio.gather(*(remove(store, "a", [n // 2]) for n in range(40)))
        assert removed == [[True], [False]] * 20
        assert (await store.server_stats()).storage.log_syncs - syncs <= 2


async def test_a_plan_that_is_recorded_keeps_its_memory_so_that_a_restart_fits(data):
    wanted = {"memory": 600_000}
    async with opened(data, budget=1_000_000) as store:
        for name in "ab":
            await filled(store, name, KEYS[:100])
        calls = store.rebuild("a", wanted), store.rebuild("b", wanted), store.create("c", wanted)
        _, *refused = await asyncio.gather(*calls, return_exceptions=True)
        assert [type(each) for each in refused] == [OverBudgetError] * 2
        await at_rest(store, "a")
        await store.rebuild("a")
        while (await store.stats("a")).rebuilding:  # Meanwhile its old bits have to go.
            assert 600_000 < (await store.server_stats()).used_bytes < 700_000
            await asyncio.sleep(0)
    async with opened(data, budget=1_000_000) as store:
        assert (await store.stats("a")).memory_bytes == 600_000


async def test_an_import_without_room_grows_once_there_is_some(data):
    async with opened(data, budget=100_000) as store:
        await filled(store, "a", KEYS)
        file = await exported(store.export("a"))
        await store.drop("a")
        await store.create("other", {"memory": 70_000})
        stats, _ = await import_bytes(store, "a", file)
        assert stats.over_capacity
        await store.drop("other")
        await until(lambda: store.entry("a").exact.bits.plan.capacity >= len(KEYS))


async def test_a_merge_that_waits_its_turn_outlasts_a_clear_and_no_long_job(
    data, monkeypatch, caplog
):
    async with opened(data) as store:
        shared = store._persistence._exact
        shared.long_jobs = shared.short_jobs = asyncio.Semaphore(0)
        await filled(store, "a", KEYS[:10], KEYS[10:20])
        await store.clear("a")
        shared.short_jobs.release()
        shared.long_jobs = asyncio.Semaphore(0)
        await filled(store, "a", KEYS[20:30], KEYS[30:40])
        assert ((await at_rest(store, "a")).runs, caplog.text) == (1, "")
        assert await members(store, "a", KEYS) == {*KEYS[20:40]}
