"""`insert_now` and `query_now` give what waiting would give, or change nothing and decline."""

import asyncio
import os
import random
import threading
from contextlib import suppress

import pytest

from tests.support.measures import Clock
from tests.support.stores import in_memory, opened
from vsbbf.errors import FilterFullError
from vsbbf.kernel.keys import digest_all
from vsbbf.scheduling.steps import SLICE_KEYS

KEY, OTHER = digest_all(["key"]), digest_all(["other"])


async def state_of(store, name):
    stats = await store.stats(name)
    return b"".join(await store.export(name)), stats.inserted_keys, stats.over_capacity


@pytest.mark.parametrize("on_full", ["grow", "degrade", "reject"])
@pytest.mark.parametrize("window", [None, {"seconds": 20, "generations": 2}])
async def test_an_insert_is_made_as_it_would_be_with_waiting_or_not_at_all(on_full, window):
    clock, chance, declined = Clock(), random.Random(1), []
    async with in_memory("unused", [], clock=clock) as store:
        for name in ("tried", "model"):
            await store.create(name, {"capacity": 300, "on_full": on_full, "window": window})
        for _ in range(200):
            clock.now += chance.random() / 2
            digests = digest_all(chance.choices(range(3000), k=chance.choice([0, 1, 3, 40])))
            before = await state_of(store, "tried")
            result = None
            with suppress(FilterFullError):
                result = store.insert_now("tried", digests)
            declined.append(result is None)
            assert result or await state_of(store, "tried") == before
            try:
                expected = await store.insert("model", digests)
            except FilterFullError:
                assert result is None
                with pytest.raises(FilterFullError):
                    await store.insert("tried", digests)
            else:
                assert (result or await store.insert("tried", digests)) == expected
            assert await state_of(store, "tried") == await state_of(store, "model")
    assert set(declined) == {True, False}


async def test_what_is_longer_than_a_slice_is_declined():
    async with in_memory("a", []) as store:
        await store.create("b", {"capacity": 10**6})
        await store.insert("b", KEY)
        for attempt in (store.insert_now, store.query_now):
            assert attempt("b", digest_all(range(SLICE_KEYS)))
            assert attempt("b", digest_all(range(SLICE_KEYS + 1))) is None


async def test_an_insert_does_not_pass_a_change_that_holds_the_name():
    async with in_memory("a", ["key"]) as store:
        await store.create("large", {"memory": "64MB"})
        await store.insert("large", KEY)
        shrinking = asyncio.create_task(store.shrink("large", "1MB"))
        await asyncio.sleep(0)
        assert (shrinking.done(), store.insert_now("large", OTHER)) == (False, None)
        assert store.insert_now("a", OTHER)
        await shrinking


async def test_an_insert_does_not_go_into_a_filter_whose_time_is_up():
    async with in_memory("a", ["key"], clock=(clock := Clock())) as store:
        await store.set_ttl("a", 10)
        assert store.insert_now("a", KEY)
        clock.now += 10
        assert store.insert_now("a", OTHER) is None


@pytest.mark.parametrize("position", [0, 63, 64, 999])
async def test_with_a_log_only_keys_that_are_all_there_need_no_wait(tmp_path, position):
    async with opened(tmp_path) as store:
        await store.create("a", {"capacity": 100_000})
        await store.insert("a", digest_all(keys := list(range(1000))))
        assert store.insert_now("a", digest_all(keys)).added == bytes(1000)
        keys[position] = "other"
        assert store.insert_now("a", digest_all(keys)) is None
        assert store.query_now("a", OTHER).present == b"\0"


@pytest.mark.parametrize("has_log", [False, True])
async def test_a_new_generation_is_begun_only_on_the_general_path(tmp_path, has_log):
    clock = Clock()
    async with (
        opened(tmp_path, clock=clock) if has_log else in_memory("b", [], clock=clock) as store
    ):
        await store.create("a", {"capacity": 1000, "window": {"seconds": 60, "generations": 2}})
        await store.insert("a", KEY)
        for _ in range(4):  # The ring has three slots, so the key is met again in an expired one.
            assert store.insert_now("a", KEY).added == b"\0"
            clock.now += 30
            assert store.insert_now("a", KEY) is None
            await store.insert("a", KEY)


async def test_the_first_insert_of_a_new_or_recovered_filter_needs_no_wait(tmp_path):
    async with in_memory("a", []) as store:
        assert store.insert_now("a", KEY).added == b"\1"
    async with opened(tmp_path) as store:
        await store.insert_uncommitted("a", KEY, {"capacity": 1})
    async with opened(tmp_path) as store:
        assert store.insert_now("a", KEY).added == b"\0"


async def test_a_key_that_is_not_yet_on_disk_is_not_acknowledged(tmp_path, monkeypatch):
    async with opened(tmp_path) as store:
        await store.create("a", {"capacity": 1000})
        synced = threading.Event()
        monkeypatch.setattr(os, "fdatasync", lambda _: synced.wait(60))
        await store.insert_uncommitted("a", KEY)
        assert store.insert_now("a", KEY) is None
        synced.set()
        await store.commit()
        assert store.insert_now("a", KEY)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda store: setattr(store._index.entry("a"), "unsaved", True),
        lambda store: store._persistence._unapplied.add("a"),
        lambda store: store._persistence._wal.halt("the test says so"),
    ],
    ids=["bits are unsaved", "a change is unapplied", "the log has halted"],
)
async def test_nor_is_one_when_memory_and_disk_may_differ(tmp_path, spoil):
    async with opened(tmp_path) as store:
        await store.create("a", {"capacity": 1000})
        await store.insert("a", KEY)
        assert store.insert_now("a", KEY)
        spoil(store)
        assert store.insert_now("a", KEY) is None
