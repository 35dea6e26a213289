"""On a file system that is really full, filters can be freed and inserts then go on."""

import itertools
import signal

import pytest

from tests.support.redis_server import Link
from tests.support.server import wait_until
from tests.support.small_disk import fill, small_disk
from tests.support.wire import problem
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


def test_refused_keys_are_logged_once_there_is_room_even_if_a_shrink_passed_them(serve, disk):
    writer = Writer(serve())
    with Client(writer.server.url, retries=0) as client:
        subject = client.create("a", capacity=1000, error_rate=1e-9)
        fill(disk / "other")
        assert not writer.insert("a")  # it grows meanwhile
        layers = len(subject.shrink(error_rate=1e-3).layers)
        (disk / "other").unlink()
        writer.keys = itertools.count()
        wait_until(lambda: client.stats().storage.error is None)
        assert writer.insert("a")
    writer.check_after_a_kill(serve)
    assert len(writer.server.http.get("/v1/filters/a/stats").json()["layers"]) >= layers > 1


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
