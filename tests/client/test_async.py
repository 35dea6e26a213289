import asyncio

import pytest

from tests.support.proxy import FaultyProxy
from vsbbf_client import AsyncClient, FilterFullError, FilterNotFoundError, InvalidKeyError


async def test_concurrent_single_keys_share_requests(http, client, name):
    client.create(name, capacity=10_000, error_rate=1e-9)
    with FaultyProxy(http) as proxy:
        async with AsyncClient(proxy.url) as sdk:
            added = await asyncio.gather(*(sdk.filter(name).add(n // 2) for n in range(2000)))
            found = await asyncio.gather(*(sdk.filter(name).contains(n) for n in range(2000)))
    assert (added, found) == ([True, False] * 1000, [True] * 1000 + [False] * 1000)
    assert proxy.requests == 2


async def test_each_task_sees_its_own_insert(server, name):
    async with AsyncClient(server.url) as sdk:
        remote = await sdk.create(name, capacity=10_000)

        async def work(task):
            for key in (f"{task}:{n}" for n in range(20)):
                await asyncio.sleep(task % 5 / 1000)
                await remote.add(key)
                assert await remote.contains(key)

        await asyncio.gather(*map(work, range(100)))


async def test_one_callers_fault_or_cancellation_spares_the_others(server, name):
    async with AsyncClient(server.url) as sdk:
        remote = await sdk.create(name, capacity=2, on_full="reject")
        tasks = [asyncio.create_task(remote.add(key)) for key in ("a", None, "x", "b", "c", "a")]
        await asyncio.sleep(0)
        tasks[2].cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    kinds = [each if isinstance(each, bool) else type(each) for each in outcomes]
    assert kinds == [True, InvalidKeyError, asyncio.CancelledError, True, FilterFullError, False]


async def test_a_client_outlives_the_cancelling_of_all_tasks(server, name):
    async with AsyncClient(server.url) as sdk:
        remote = await sdk.create(name, capacity=9)
        first = asyncio.create_task(remote.add("a"))
        await asyncio.sleep(0)
        for task in (others := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.wait(others)
        assert first.cancelled()
        assert await asyncio.wait_for(remote.add("a"), 30)


async def test_a_failed_request_fails_every_caller_in_it(server, name):
    async with AsyncClient(server.url) as sdk:
        calls = (sdk.filter(name).contains(n) for n in range(9))
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(each) for each in outcomes} == {FilterNotFoundError}


async def test_async_iterables(server, name):
    async def keys(*last):
        for key in (*range(60_000), *last):
            yield key

    async with AsyncClient(server.url) as sdk:
        remote = await sdk.create(name, capacity=10**6)
        assert len(await remote.add_many(keys())) == 60_000
        assert await remote.contains_many(keys("no")) == [True] * 60_000 + [False]
        with pytest.raises(InvalidKeyError, match="position 60000 "):
            await remote.add_many(keys(None))


def test_in_is_an_error_rather_than_always_true():
    with pytest.raises(TypeError, match="await"):
        "a" in AsyncClient().filter("a")  # noqa: B015
