"""A stop leaves to the log whatever would take long, and waits for nothing without a bound."""

import asyncio
import signal

from tests.support import unreliable_disk
from tests.support.server import wait_until
from tests.support.stores import holds, opened
from tests.support.wire import request_bytes
from vsbbf.disk import persistence, threads
from vsbbf.disk.maintenance import checkpoints, scheduler
from vsbbf.kernel.keys import digest_all
from vsbbf_client import Client

SPEC = {"capacity": 9}


def test_a_stop_does_not_rewrite_a_large_filter_and_syncs_the_log(serve, data, tmp_path):
    control = tmp_path / "control"
    server = serve("--fsync", "everysec", command=unreliable_disk.command(control))
    with Client(server.url) as client:
        client.create("a", memory=scheduler.LAST_CHECKPOINT_BYTES + 4096).add("key")
    assert server.stop() == 0
    assert not list(data.glob("filters/*"))
    unreliable_disk.cut_power(control, data)
    with Client(serve().url) as client:
        assert "key" in client.filter("a")


async def test_a_stop_does_not_write_a_file_for_each_of_many_filters(data):
    names = [str(n) for n in range(scheduler.LAST_CHECKPOINT_FILTERS + 1)]
    async with opened(data) as store:
        await asyncio.gather(*(store.insert_uncommitted(n, digest_all([n]), SPEC) for n in names))
        await store.commit()
    assert not list(data.glob("filters/*"))
    async with opened(data) as store:
        assert all([await holds(store, name, [name]) for name in names])


async def test_a_stop_gives_up_a_checkpoint_that_is_under_way(data, monkeypatch, caplog):
    reached = asyncio.Event()

    async def never_the_second(path, export, write=checkpoints.write_snapshot):
        if list(data.glob("filters/*")):
            reached.set()
            await asyncio.Event().wait()
        return await write(path, export)

    with monkeypatch.context() as patch:
        patch.setattr(persistence, "CLOSING_CHECKPOINT_SECONDS", 0)
        patch.setattr(checkpoints, "write_snapshot", never_the_second)
        async with opened(data, snapshot_after=50_000) as store:
            for name in "ab":
                await store.create(name, {"capacity": 10_000})
            await store.insert("b", digest_all(range(5000)))
            await reached.wait()
    assert (list(data.glob("filters/*")), caplog.text) == ([], "")
    async with opened(data) as store:
        assert await holds(store, "b", range(5000))


def test_a_hung_disk_and_a_slow_client_do_not_keep_it_from_stopping(serve, tmp_path):
    control = tmp_path / "control"
    server = serve(command=unreliable_disk.command(control), env={"STALL_SECONDS": "600"})
    server.http.put("/v1/filters/a", json=SPEC)
    (control / "hang").touch()
    insert = request_bytes("POST", "/v1/filters/a/insert", b'{"keys":[1]}')
    with server.connect() as waiting, server.connect() as slow:
        slow.sendall(insert[:-1])
        waiting.sendall(insert)
        wait_until((control / "hanging").exists)
        assert server.stop() == 0
        assert b" 200 " not in waiting.recv(100)


def test_a_shrink_lowers_the_budget_that_a_restart_needs_however_it_stops(serve):
    server = serve()
    with Client(server.url) as client:
        for name in ("shrunk", "cleared"):
            client.create(name, memory="9MB" if name == "shrunk" else None, capacity=1000)
        client.filter("shrunk").add("key")
        client.filter("shrunk").shrink(memory="100KB")
        client.filter("cleared").add_many(range(1_000_000))
        client.filter("cleared").clear()
    server.stop(signal.SIGKILL)
    with Client(serve("--memory", "1MB").url) as client:
        assert "key" in client.filter("shrunk")


async def test_giving_up_works_in_the_very_moment_that_a_write_ends():
    async def write_for_ever():
        while True:
            await threads.in_thread(int)

    for passes in range(1, 30):
        task = asyncio.create_task(write_for_ever())
        for _ in range(passes):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=10)
        assert task.cancelled()
