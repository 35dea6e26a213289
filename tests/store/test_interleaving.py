"""Operations that overlap, with a pause after every step."""

import asyncio

import pytest

from vsbbf.errors import FilterNotFoundError
from vsbbf.kernel.keys import digest_all
from vsbbf.scheduling import cooperative
from vsbbf.store.locks import NameLocks
from vsbbf.store.store import Store

MANY = digest_all(range(200_000))


@pytest.fixture(autouse=True)
def shortest_turns(monkeypatch):
    monkeypatch.setattr(cooperative, "TURN_SECONDS", 0)


async def store_with(*names, budget=64 << 20, **spec):
    store = Store(budget)
    await store.open()
    for name in names:
        await store.create(name, spec or {"memory": "4MB"})
        await store.insert(name, MANY)
    return store


@pytest.mark.parametrize("discard", [Store.clear, Store.drop])
async def test_a_long_query_follows_its_name_through_a_swap(discard):
    store = await store_with("live", "rebuilt")

    async def replace():
        await store.swap("live", "rebuilt")
        await discard(store, "rebuilt")

    answer, _ = await asyncio.gather(store.query("live", MANY), replace())
    assert answer.present.count(1) == 200_000


@pytest.mark.parametrize(
    "work",
    [
        lambda store: store.insert("a", MANY),
        lambda store: store.query("a", MANY),
        lambda store: store.shrink("a", "1MB"),
        lambda store: store.merge("a", ["b"]),
        lambda store: store.create("c", {"memory": "8MB"}),
    ],
)
async def test_queries_are_answered_during_long_work(work):
    store = await store_with("a", "b")
    task, answered = asyncio.create_task(work(store)), 0
    while not task.done():
        assert all((await store.query("a", MANY[:16_000])).present)
        answered += 1
        await asyncio.sleep(0)
    await task
    assert answered > 5


async def test_a_source_is_not_cleared_under_a_merge():
    store = await store_with("source")
    await store.create("target", {"memory": "4MB"})
    await asyncio.gather(store.merge("target", ["source"]), store.clear("source"))
    assert all((await store.query("target", MANY)).present)


async def test_an_insert_that_waited_for_a_drop_is_refused():
    store = await store_with("a")
    outcomes = await asyncio.gather(
        store.clear("a"), store.drop("a"), store.insert("a", MANY), return_exceptions=True
    )
    assert isinstance(outcomes[2], FilterNotFoundError)
    assert (await store.server_stats()).used_bytes == 0


async def test_opposite_merges_and_swaps_do_not_deadlock():
    store = await store_with("a", "b")
    async with asyncio.timeout(30):
        await asyncio.gather(store.merge("a", ["b"]), store.swap("b", "a"), store.merge("b", ["a"]))
    assert all((await store.query("a", MANY)).present)


async def test_the_last_layer_takes_what_is_left_and_then_the_filter_degrades(caplog):
    store = await store_with("a", budget=200_000, capacity=60_000)
    stats = await store.stats("a")
    assert (len(stats.layers), stats.over_capacity) == (2, True)
    assert (await store.server_stats()).free_bytes < 8192
    assert all((await store.query("a", MANY)).present)
    assert caplog.text.count("'a' is over capacity and cannot grow") == 1


async def test_a_tiny_last_layer_is_not_saturated():
    store = await store_with("a", budget=227_000, capacity=170_000)
    stats = await store.stats("a")
    assert stats.layers[1].bits == 8 * 4096
    assert stats.estimated_error_rate < 0.05


async def test_a_degraded_filter_grows_again_once_there_is_room():
    store = await store_with(budget=2_000_000)
    await store.create("other", {"memory": "90%"})
    await store.create("a", {"capacity": 100_000})
    assert (await store.insert("a", MANY)).over_capacity
    await store.drop("other")
    before = await store.stats("a")
    await store.insert("a", digest_all(range(200_000, 300_000)))
    assert (await store.stats("a")).estimated_error_rate < before.estimated_error_rate * 1.1


async def test_a_cancelled_create_gives_its_memory_back():
    store = await store_with(budget=64 << 20)
    task = asyncio.create_task(store.create("a", {"memory": "32MB"}))
    await asyncio.sleep(0)
    assert (await store.server_stats()).used_bytes > 0
    task.cancel()
    await asyncio.wait([task])
    assert (await store.server_stats()).used_bytes == 0
    assert (await store.create("a", {"capacity": 1}))[1]


@pytest.mark.parametrize("handed_over", [False, True])
async def test_a_cancelled_waiter_passes_the_lock_on(handed_over):
    locks = NameLocks()
    await locks.acquire("a")
    first, second = (asyncio.create_task(locks.acquire("a")) for _ in range(2))
    await asyncio.sleep(0)
    steps = [first.cancel, lambda: locks.release("a")]
    for step in reversed(steps) if handed_over else steps:
        step()
    await asyncio.wait_for(second, 30)
    assert first.cancelled()
