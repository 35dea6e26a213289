"""A full, failing or hanging disk fails writes clearly, and queries go on."""

import resource
import shutil
import signal

import pytest

from tests.support import unreliable_disk
from tests.support.server import wait_until
from tests.support.wire import problem
from vsbbf_client import Client, UnavailableError

NO_LIMIT = resource.RLIM_INFINITY


def limit_files(server, size_bytes):
    """No file may grow past this size, which fails writes the way a full disk does."""
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size_bytes, NO_LIMIT))


def insert(server, *keys):
    return server.http.post("/v1/filters/a/insert", json={"keys": keys})


@pytest.mark.parametrize("fsync", ["always", "everysec"])
def test_a_full_disk_fails_writes_until_there_is_room(serve, fsync):
    server = serve("--fsync", fsync)
    with Client(server.url) as client:
        client.create("a", capacity=100_000).add_many(range(1000))
        limit_files(server, 30_000)
        refusal = problem(insert(server, *range(1000, 9000)), 503, "storage_failed")
        assert "00000001.log cannot be written (File too large)" in refusal["detail"]
        # Its bits are set, but not on disk: repeating it must not pass for a success.
        problem(insert(server, 1000), 503, "storage_failed")
        problem(server.http.post("/v1/filters/a/clear"), 503, "storage_failed")
        assert all(client.filter("a").contains_many(range(1000)))
        assert "vsbbf_storage_failed 1.0" in server.http.get("/metrics").text

        limit_files(server, NO_LIMIT)
        wait_until(lambda: insert(server, *range(1000, 9000)).status_code == 200)
        assert client.stats().storage.error is None
    server.stop(signal.SIGKILL)
    with Client(serve().url) as client:
        assert all(client.filter("a").contains_many(range(9000)))


@pytest.mark.parametrize(
    "change",
    [
        lambda client: client.filter("a").clear(),
        lambda client: client.filter("a").drop(),
        lambda client: client.filter("a").swap("b"),
        lambda client: client.filter("a").shrink(memory=1000),
        lambda client: client.create("c", capacity=9),
    ],
    ids=["clear", "drop", "swap", "shrink", "create"],
)
def test_a_change_that_the_disk_refuses_has_not_happened(serve, data, change):
    def state(client):
        return [(each.name, each.count, each.bits) for each in client.list_filters()]

    server = serve()
    with Client(server.url, retries=0) as client:
        client.create("a", capacity=10_000).add_many(range(1000))
        client.create("b", capacity=10_000)
        before, used_bytes = state(client), client.stats().used_bytes
        limit_files(server, (data / "log/00000001.log").stat().st_size + 10)
        with pytest.raises(UnavailableError, match="cannot be written"):
            change(client)
        assert (state(client), client.stats().used_bytes) == (before, used_bytes)
        limit_files(server, NO_LIMIT)
        wait_until(lambda: insert(server, 1).status_code == 200)
    server.stop(signal.SIGKILL)
    with Client(serve().url) as client:
        assert state(client) == before


def test_no_insert_rests_on_a_merge_that_was_not_saved(serve):
    server = serve()
    with Client(server.url, retries=0) as client:
        target = client.create("a", capacity=100_000)
        client.create("b", capacity=100_000).add("key")
        limit_files(server, 30_000)
        with pytest.raises(UnavailableError, match="cannot be written"):
            target.merge("b")
        problem(insert(server, "key"), 503, "storage_failed")
        limit_files(server, NO_LIMIT)
        target.add("key")
    server.stop(signal.SIGKILL)
    with Client(serve().url) as client:
        assert "key" in client.filter("a")


def test_a_snapshot_that_fails_leaves_no_file_and_loses_nothing(serve, data):
    server = serve("--snapshot-after", "1KB")
    with Client(server.url) as client:
        limit_files(server, 100_000)
        subject = client.create("a", capacity=100_000)
        subject.add_many(range(5000))
        wait_until(lambda: client.stats().storage.snapshot_failures)
        subject.add("later")
        assert server.stop() == 0
    assert "no snapshot can be written" in server.log
    assert not list(data.glob("filters/*"))
    with Client(serve().url) as client:
        assert all(client.filter("a").contains_many([*range(5000), "later"]))


def test_after_a_failed_fsync_no_write_is_accepted(serve, tmp_path):
    server = serve(command=unreliable_disk.command(tmp_path / "control"))
    with Client(server.url) as client:
        client.create("a", capacity=100).add("before")
        (tmp_path / "control/fail").touch()
        assert "fsync of" in problem(insert(server, "key"), 503, "storage_failed")["detail"]
        (tmp_path / "control/fail").unlink()
        assert "restarted" in problem(insert(server, "key"), 503, "storage_failed")["detail"]
        assert "before" in client.filter("a")
    assert server.stop() == 0


def test_a_hanging_disk_fails_writes_in_bounded_time(serve, tmp_path):
    command = unreliable_disk.command(tmp_path / "control")
    server = serve(command=command, env={"STALL_SECONDS": "0.5"})
    server.http.put("/v1/filters/a", json={"capacity": 100})
    (tmp_path / "control/hang").touch()
    assert "has hung" in problem(insert(server, "key"), 503, "storage_failed")["detail"]
    (tmp_path / "control/hang").unlink()
    wait_until(lambda: insert(server, "key").status_code == 200)

    (tmp_path / "control/hang").touch()
    merge = server.http.post("/v1/filters/a/merge", json={"sources": ["a"]})
    assert "no progress" in problem(merge, 503, "storage_failed")["detail"]
    assert server.stop() == 0


def test_without_threads_snapshots_fail_aloud_and_then_go_on(serve, tmp_path):
    server = serve("--snapshot-after", "1KB", command=unreliable_disk.command(tmp_path / "control"))
    with Client(server.url, retries=0) as client:
        dropped = client.create("b", capacity=1000)
        dropped.add_many(range(2000))
        wait_until(lambda: (s := client.stats().storage).snapshots and not s.snapshot_running)
        (tmp_path / "control/crowded").touch()
        dropped.drop()
        client.create("a", capacity=1000).add_many(range(2000))
        wait_until(lambda: "no more threads" in server.log)
        (tmp_path / "control/crowded").unlink()
    assert server.stop() == 0
    with Client(serve().url) as client:
        assert all(client.filter("a").contains_many(range(2000)))


@pytest.mark.parametrize("replaced", [False, True])
def test_no_insert_is_acknowledged_into_a_directory_that_is_gone(serve, data, replaced):
    server = serve()
    server.http.put("/v1/filters/a", json={"capacity": 100})
    moved = data.rename(data.with_name("moved"))
    if replaced:
        shutil.copytree(moved, data)
    assert "replaced or deleted" in problem(insert(server, 1), 503, "storage_failed")["detail"]
    assert server.http.get("/v1/filters/a/snapshot").is_success
    assert server.stop() == 0
    assert "still has every change" not in server.log
