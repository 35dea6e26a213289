"""On a file system that is really full, filters can be freed and inserts then go on."""

import asyncio
import itertools
import os
import signal
from contextlib import suppress
from types import SimpleNamespace

import pytest

from tests.support.redis_server import Link
from tests.support.server import wait_until
from tests.support.small_disk import fill, small_disk
from tests.support.stores import copy_as_after_a_kill, holds, opened
from tests.support.wire import problem
from vsbbf.disk import space_reserve
from vsbbf.disk.format.bit_flips import flip
from vsbbf.disk.wal import log
from vsbbf.errors import Error, StorageError
from vsbbf.kernel.keys import digest_all
from vsbbf.scheduling.waiting import poll
from vsbbf_client import Client

DISK_BYTES = 8 << 20
LARGE = {"memory": "12MB", "error_rate": 1e-4}
"""A filter whose snapshot never fits."""


@pytest.fixture
def disk(tmp_path):
    with small_disk(tmp_path, DISK_BYTES) as path:
        yield path


@pytest.fixture
def data(disk):
    return disk / "data"


class Writer:
    """Inserts new keys, and remembers those that were acknowledged."""

    def __init__(self, server):
        self.server, self.keys, self.acknowledged = server, itertools.count(), {}

    def insert(self, name, count=5000):
        keys = list(itertools.islice(self.keys, count))
        response = self.server.http.post(f"/v1/filters/{name}/insert", json={"keys": keys})
        if response.is_success:
            self.acknowledged.setdefault(name, []).extend(keys)
        else:
            assert "No space left" in problem(response, 503, "storage_failed")["detail"]
        return response.is_success

    def fill_the_log(self, *names):
        for name in itertools.islice(itertools.cycle(names), 1000):
            if not self.insert(name):
                return
        pytest.fail("the disk never filled")

    def check_after_a_kill(self, serve):
        self.server.stop(signal.SIGKILL)
        self.server = serve()
        with Client(self.server.url) as client:
            for name, keys in self.acknowledged.items():
                assert all(client.filter(name).contains_many(keys)), name


FREEING = {
    "drop": lambda subject: subject.drop(),
    "clear": lambda subject: subject.clear(),
    "shrink": lambda subject: subject.shrink(memory="500KB"),
    "expire": lambda subject: subject.expire(0.05),
}


@pytest.mark.parametrize("restart", [None, signal.SIGKILL], ids=["at once", "after a restart"])
@pytest.mark.parametrize("how", FREEING)
def test_a_disk_that_the_log_has_filled_can_be_freed(serve, how, restart):
    writer = Writer(serve())
    with Client(writer.server.url) as client:
        for name in ("kept", "freed"):
            client.create(name, **LARGE)
    writer.fill_the_log("kept", "freed")
    if restart:
        writer.check_after_a_kill(serve)
        writer.fill_the_log("kept")
    with Client(writer.server.url, retries=0) as client:
        FREEING[how](client.filter("freed"))
        if how != "shrink":
            del writer.acknowledged["freed"]
        wait_until(lambda: writer.insert("kept"))
        assert all(writer.insert("kept") for _ in range(20))
        assert client.stats().storage.error is None
    writer.check_after_a_kill(serve)


@pytest.mark.parametrize("how", FREEING)
def test_a_disk_that_another_program_has_filled_can_be_freed(serve, disk, how):
    server = serve()
    with Client(server.url) as client:
        client.create("kept", capacity=100_000)
        client.create("freed", memory="2MB").add("key")
    assert server.stop() == 0
    fill(disk / "other")
    writer = Writer(serve())
    assert not writer.insert("kept")
    with Client(writer.server.url, retries=0) as client:
        FREEING[how](client.filter("freed"))
    wait_until(lambda: writer.insert("kept"))
    writer.check_after_a_kill(serve)


def test_a_drop_that_is_the_first_to_meet_a_full_disk_works(serve, disk, data):
    with Link(serve("--resp-port", 0).resp_port) as link:
        names = [f"{n}:{'x' * 400}" for n in range(30)]
        assert {link("BF.ADD", name, "key") for name in names} == {":1"}
        fill(disk / "other")
        assert link("FLUSHDB") == "+OK"
        (disk / "other").unlink()
        wait_until(lambda: link("BF.ADD", "a", "key") in (":0", ":1"))
    assert (data / "reserve").stat().st_size == DISK_BYTES // 8


@pytest.mark.parametrize("capacity", [1000, 10_000], ids=["it grows", "it does not"])
def test_refused_keys_are_stored_even_if_a_shrink_passed_them(serve, disk, capacity):
    writer = Writer(serve())
    with Client(writer.server.url, retries=0) as client:
        subject = client.create("a", capacity=capacity, error_rate=1e-9)
        fill(disk / "other")
        assert not writer.insert("a")
        layers = len(subject.shrink(error_rate=1e-3).layers)
        (disk / "other").unlink()
        writer.keys = itertools.count()
        wait_until(lambda: client.stats().storage.error is None)
        assert writer.insert("a")
    writer.check_after_a_kill(serve)
    assert len(writer.server.http.get("/v1/filters/a/stats").json()["layers"]) >= layers


def test_a_snapshot_that_cannot_fit_is_not_begun(serve, data):
    writer = Writer(serve("--snapshot-after", "1KB"))
    with Client(writer.server.url) as client:
        client.create("a", memory="6MB")
        untouched = (data / "filters").stat().st_mtime_ns
        writer.fill_the_log("a")
        assert len(writer.acknowledged["a"]) * 16 > DISK_BYTES * 0.85
        assert client.stats().storage.snapshot_failures == 1
    assert writer.server.log.count("there is no room for the filters") == 1
    assert (data / "filters").stat().st_mtime_ns == untouched


def test_a_small_disk_is_not_filled_by_a_log_that_snapshots_can_shorten(serve):
    writer = Writer(serve())
    with Client(writer.server.url) as client:
        client.create("a", memory="1MB")
    for _ in range(3 * DISK_BYTES // (16 * 5000)):
        wait_until(lambda: writer.insert("a"))
    assert writer.server.http.get("/v1/stats").json()["storage"]["snapshots"] >= 3
    writer.check_after_a_kill(serve)


async def in_the_end(work):
    async with asyncio.timeout(60):
        while True:
            with suppress(StorageError):
                return await work()
            await asyncio.sleep(0.01)


async def insert_until_refused(store, names, count=5000):
    for number, name in zip(range(1000), itertools.cycle(names)):
        try:
            await store.insert(name, digest_all(range(number * count, (number + 1) * count)))
        except StorageError:
            return
    pytest.fail("the disk never filled")


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr(log, "RETRY_SECONDS", 0.02)


async def test_a_program_that_goes_on_writing_does_not_get_the_reserve(disk, data):
    async with opened(data) as store:
        for name in "ab":
            await store.create(name, LARGE)
        await store.insert("b", digest_all(range(5000)))
        fill(disk / "other")
        await insert_until_refused(store, "a")
        for _ in range(100):
            fill(disk / "other")
            await asyncio.sleep(0.002)
        assert (data / "reserve").stat().st_size > DISK_BYTES // 8 * 0.8
        await store.drop("a")


async def test_lifetimes_cannot_use_up_the_room_that_a_drop_needs(disk, data):
    async with opened(data) as store:
        names = [str(n) for n in range(50)]
        for name in names:
            await store.create(name, LARGE if name == "0" else {"capacity": 9})
        fill(disk / "other")
        refused = False
        for seconds in range(1000, 2000):
            settings = (store.set_ttl(name, seconds) for name in names)
            if refused := not all(
                x is True for x in await asyncio.gather(*settings, return_exceptions=True)
            ):
                break
        assert refused
        await store.clear("0")
        await store.drop("0")


async def test_a_merge_that_could_not_be_saved_is_refused_before_it_is_made(data):
    async with opened(data) as store:
        for name in "ab":
            await store.insert_uncommitted(name, digest_all([name]), LARGE)
        with pytest.raises(StorageError, match="it was not changed"):
            await store.merge("a", ["b"])
        assert (await store.insert("a", digest_all(["b"]))).added == b"\1"


@pytest.mark.usefixtures("quick_retries")
async def test_a_shrink_works_after_a_refused_insert_that_is_larger_than_the_reserve(
    disk, data, tmp_path_factory
):
    async with opened(data) as store:
        await store.create("a", {"capacity": 100_000})
        fill(disk / "other")
        await insert_until_refused(store, "a", count=150_000)
        stats = await store.shrink("a", memory="200KB")
        killed = copy_as_after_a_kill(data, tmp_path_factory.mktemp("killed") / "data")
    async with opened(killed) as store:
        assert (await store.stats("a")).layers == stats.layers
        assert await holds(store, "a", range(150_000))


@pytest.mark.usefixtures("quick_retries")
async def test_a_damaged_segment_does_not_keep_the_others_from_being_compacted(data, caplog):
    async with opened(data) as store:
        for name in "ab":
            await store.create(name, LARGE)
        await insert_until_refused(store, "ab")
        with (data / "log/00000001.log").open("r+b") as file:
            file.seek(5000)
            file.write(b"junk")
        await store.drop("b")
        await in_the_end(lambda: store.insert("a", digest_all(range(-5000, 0))))
        assert await poll(lambda: "that segment is not compacted" in caplog.text, 60)


async def test_setting_filters_aside_says_how_much_room_it_needs(data):
    async with opened(data) as store:
        for name in "ab":
            await store.insert_uncommitted(name, digest_all(range(100)), LARGE)
        await store.commit()
    segment = data / "log/00000001.log"
    segment.write_bytes(flip(segment.read_bytes(), 8 * 1000))
    with pytest.raises(Error, match=r"needs 11\.\d+ MiB of free space"):
        async with opened(data, skip_damaged=True):
            pass
    assert not (data / "damaged").exists()


@pytest.mark.parametrize(
    ("user", "free_blocks", "usable"), [(0, 1984, 0), (0, 5000, 2838), (1, 5000, 0)]
)
def test_the_blocks_that_ext4_holds_back_do_not_count_as_free(
    monkeypatch, user, free_blocks, usable
):
    """The first case is what a full ext4 of 96 MiB reports."""
    status = SimpleNamespace(f_blocks=86_491, f_bfree=free_blocks, f_bavail=0, f_frsize=1024)
    monkeypatch.setattr(os, "statvfs", lambda path: status)
    monkeypatch.setattr(os, "geteuid", lambda: user)
    assert space_reserve.free_bytes("anywhere") == usable * 1024
