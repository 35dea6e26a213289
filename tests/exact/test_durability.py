"""Power cuts after every sync, exceptions at every line, and a disk that is full or hangs."""

import asyncio
import errno
import gc
import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

from tests.support import unreliable_disk
from tests.support.exact import EXACT, add, at_rest, filled, members, remove, scale_down, until
from tests.support.faults import InjectedError, LineFault, leaves_garbage
from tests.support.server import wait_until
from tests.support.small_disk import fill, small_disk
from tests.support.stores import copy_as_after_a_kill, exported, import_bytes, opened, quick_folder
from vsbbf import kernel
from vsbbf.disk import persistence, space_reserve, threads
from vsbbf.disk.exact import storage
from vsbbf.disk.exact.runs import Run, RunWriter
from vsbbf.disk.wal.writer import WalWriter
from vsbbf.errors import Error, FilterNotFoundError, StorageError
from vsbbf.kernel.exact_layout import NOT_CACHED
from vsbbf.store.namespace import Namespace
from vsbbf_client import Client, UnavailableError

KEYS = range(2000)


async def import_b_as_a(store):
    await import_bytes(store, "a", await exported(store.export("b")))


async def rebuild(store):
    await store.rebuild("a", {"error_rate": 0.1})
    await at_rest(store, "a")


IN_B = {*KEYS[1500:1700]}
STEPS = {
    "insert": (lambda store: add(store, "a", KEYS[200:600]), lambda keys: keys | {*KEYS[200:600]}),
    "remove": (lambda store: remove(store, "a", KEYS[::3]), lambda keys: keys - {*KEYS[::3]}),
    "rebuild": (rebuild, set),
    "checkpoint": (lambda store: store._persistence._checkpoints.take(), set),
    "merge": (lambda store: store.merge("a", ["b"]), lambda keys: keys | IN_B),
    "clear": (lambda store: store.clear("a"), lambda keys: set()),
    "import": (import_b_as_a, lambda keys: IN_B),
}


@pytest.fixture(autouse=True)
def small_reserve(monkeypatch):
    monkeypatch.setattr(space_reserve, "MAX_RESERVE_BYTES", 4096)


async def test_a_power_cut_after_any_sync_leaves_the_set_before_or_after(
    data, tmp_path, monkeypatch
):
    scale_down(monkeypatch)
    (control := tmp_path / "control").mkdir()
    lock, images, possible = threading.Lock(), [], []

    def sync(descriptor):
        with lock:
            unreliable_disk._remember(control, Path(f"/proc/self/fd/{descriptor}"))
            if possible:
                images.append((tmp_path / f"cut-{len(images)}", [*possible]))
                unreliable_disk.copy_synced(control, data.stat().st_ino, images[-1][0])

    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, sync)
    async with opened(data) as store:
        await filled(store, "a", KEYS[:300], capacity=100)
        await filled(store, "b", IN_B)
        possible.append({*KEYS[:300]})
        for step in ["insert", "remove", "insert", *STEPS, "remove", "rebuild"]:
            work, effect = STEPS[step]
            possible.append(effect(possible[0]))
            await work(store)
            del possible[0]
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, lambda descriptor: None)
    assert len(images) > 25
    for path, sets in images:
        async with opened(path) as store:
            assert await members(store, "a", KEYS) in sets, path.name


@pytest.mark.soak
@pytest.mark.parametrize("step", STEPS)
@leaves_garbage
async def test_no_exception_in_a_change_breaks_the_set(small, monkeypatch, step, soak):
    """The change is tried again, others follow, and what was acknowledged must then hold."""
    monkeypatch.setattr(persistence, "CLOSING_CHECKPOINT_SECONDS", 0.1)
    work, effect = STEPS[step]

    async def run(fault, folder):
        possible = [{*KEYS[:300], *KEYS[900:950], 1999}]

        async def attempt(work, effect):
            after = [effect(each) for each in possible]
            with suppress(Error, InjectedError, TimeoutError):
                async with asyncio.timeout(0.15 if fault.line else 60):
                    await work(store)
                possible.clear()
            possible.extend(after)

        with fault.in_new_threads():
            async with opened(folder / "data") as store:
                await filled(store, "a", KEYS[:300], KEYS[900:950])
                await filled(store, "b", IN_B)
                await add(store, "a", [1999])  # This key stays in the buffer.
                with fault.armed():
                    await attempt(work, effect)
                    await attempt(lambda store: at_rest(store, "a"), set)
                for each in (step, "remove", "insert"):
                    await attempt(*STEPS[each])
                present = (await store.query("a", kernel.hash_keys([*KEYS]))).present
                found = {key for key in KEYS if present[key]}
                if store._persistence._wal.halted:  # A change may be half made until the restart.
                    assert set.intersection(*possible) <= found <= set.union(*possible), str(fault)
                else:
                    assert found in possible, str(fault)
                await threads.wait_for_threads(60)
                copy_as_after_a_kill(folder / "data", folder / "killed")
        for name in ("killed", "data"):
            async with opened(folder / name) as store:
                assert await members(store, "a", KEYS) in possible, (name, str(fault))

    async def run_in_a_new_folder(fault):
        with quick_folder() as folder:
            await run(fault, Path(folder))
        return fault.has_raised

    await run_in_a_new_folder(listing := LineFault(within=["disk/exact/"]))
    lines = listing.lines()
    if not soak:  # These decide the order of the log and memory, and every step reaches some.
        deciding = ("journal.py", "digest_set.py", "run_list.py")
        lines = [line for line in lines if line[0].endswith(deciding)][[*STEPS].index(step) :: 7]
    raised = [await run_in_a_new_folder(LineFault(line)) for line in lines]
    assert any(raised)  # Which lines a run reaches depends on how its background work interleaves.


def test_a_removal_is_not_made_before_the_disk_has_it(start, data, tmp_path):
    control = tmp_path / "control"
    server = start("--data-dir", data, command=unreliable_disk.command(control))
    with Client(server.url, retries=0) as client, ThreadPoolExecutor(1) as pool:
        (subject := client.create("a", **EXACT)).add_many(["kept", "gone"])
        (control / "hang").touch()
        removing = pool.submit(subject.remove, "gone")
        wait_until((control / "hanging").exists)
        assert ("gone" in subject, removing.done()) == (True, False)
        (control / "hang").unlink()
        assert (removing.result(), "gone" in subject) == (True, False)
        (control / "fail").touch()
        with pytest.raises(UnavailableError, match="fsync"):
            subject.remove("kept")
        assert "kept" in subject


def test_a_full_disk_refuses_changes_until_a_clear_frees_it(start, tmp_path):
    with small_disk(tmp_path, 8 << 20) as disk:
        flags = ["--data-dir", disk / "data"]
        with Client((server := start(*flags)).url, retries=0) as client:
            large, kept = (client.create(name, **EXACT) for name in ("large", "kept"))
            kept.add_many(KEYS)
            large.add_many(range(100_000))
            large.rebuild()
            # At rest the server has deleted all that it can, so nothing frees space by itself.
            wait_until(lambda: client.stats().storage.snapshots and not large.stats().rebuilding)
            wait_until(lambda: len([*disk.glob("data/*/*")]) == 3)
            fill(disk / "other")
            with pytest.raises(UnavailableError, match="No space"):
                kept.remove_many(KEYS[:1000])
            with pytest.raises(UnavailableError, match="No space"):
                kept.merge(large)
            assert all(kept.contains_many(KEYS))
            assert len(large.to_bytes()) > 1_600_000
            large.clear()
            wait_until(lambda: not client.stats().storage.error)
            assert all(kept.remove_many(KEYS[:1000]))
        server.stop(signal.SIGKILL)
        with Client(start(*flags).url) as client:
            assert client.filter("kept").contains_many(KEYS) == [False] * 1000 + [True] * 1000
            assert client.filter("large").stats().count == 0


async def test_a_flush_that_fails_loses_nothing_and_is_tried_again(
    small, data, monkeypatch, caplog
):
    async with opened(data) as store:
        await store.create("a", EXACT)
        with monkeypatch.context() as full:
            full.setattr(space_reserve, "free_bytes", lambda path: 0)
            await add(store, "a", KEYS[:300])
            await add(store, "a", KEYS[300:600])
            with pytest.raises(StorageError, match="No space"):
                await add(store, "a", KEYS[600:900])
            assert await members(store, "a", KEYS) == {*KEYS[:600]}
            assert len(await exported(store.export("a"))) == 128 + 600 * 16 + 4
            await until(lambda: "is tried again" in caplog.text)
        await until(lambda: not store.entry("a").exact.unsaved_bytes)
        assert await members(store, "a", KEYS) == {*KEYS[:600]}


async def test_reads_that_hang_or_fail_hold_up_only_their_filter(small, data, monkeypatch):
    search, may_go_on, hanging = kernel.search_run, threading.Event(), []

    def slow_search(descriptor, run, digests, states, may_wait):
        if not may_wait:
            return 0, NOT_CACHED
        if run.blocks > 10:
            hanging.append(descriptor)
            assert may_go_on.wait(60)
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return search(descriptor, run, digests, states, may_wait)

    async with opened(data) as store:
        await filled(store, "slow", KEYS)
        await filled(store, "quick", KEYS[:100])
        await store.create("plain", {"capacity": 100})
        with monkeypatch.context() as failing:
            failing.setattr(kernel, "search_run", slow_search)
            waiting = [asyncio.create_task(members(store, "slow", KEYS)) for _ in range(50)]
            await until(lambda: len(hanging) == storage.MAX_LOOKUPS_OF_A_FILTER)
            assert await add(store, "plain", [1]) == await remove(store, "quick", [1]) == [True]
            assert len(await members(store, "quick", KEYS)) == 99
            await store._persistence._checkpoints.take()
            assert len(hanging) == storage.MAX_LOOKUPS_OF_A_FILTER
            may_go_on.set()
            for outcome in await asyncio.gather(*waiting, return_exceptions=True):
                assert isinstance(outcome, StorageError)
                assert "Input/output error" in str(outcome)
        assert await members(store, "slow", KEYS) == {*KEYS}


async def test_the_directory_has_version_2_from_its_first_exact_filter_until_it_has_none(
    small, data
):
    def versions():
        return {path.read_bytes().split()[2] for path in data.glob("manifest*")}

    async with opened(data) as store:
        await store.create("plain", {"capacity": 100})
        await store._persistence._checkpoints.take()
        assert versions() == {b"1"}
        await filled(store, "a", KEYS)
        assert versions() == {b"2"}
    (stray := data / "filters/1-999.run").write_bytes(bytes(1024))
    async with opened(data) as store:
        assert not stray.exists()
        await store.drop("a")
        await store._persistence._checkpoints.take()
        assert versions() == {b"2"}
    async with opened(data) as store:
        await store._persistence._checkpoints.take()
        assert (versions(), await store.names("", None, 9)) == ({b"1"}, ["plain"])
    assert not any(data.glob("filters/*.run"))


async def test_after_a_swap_that_was_cut_short_no_insert_is_acknowledged(small, data, monkeypatch):
    async def cut_short(self, entries):
        raise InjectedError

    async with opened(data) as store:
        for name in "ab":
            await store.create(name, EXACT)
        monkeypatch.setattr(Namespace, "assign", cut_short)
        with pytest.raises(InjectedError):
            await store.swap("a", "b")
        with pytest.raises(StorageError, match="interrupted"):
            await add(store, "a", [1])


async def test_a_log_that_has_halted_gets_no_more_runs(small, data):
    async with opened(data) as store:
        await store.create("a", EXACT)
        await add(store, "a", KEYS[:300])
        store._persistence._wal.halt("a sync has failed")
        with pytest.raises(StorageError, match="a sync has failed"):
            await store.entry("a").exact.flush()
        assert (await at_rest(store, "a")).count == 300
        assert not any(data.glob("filters/*"))


@pytest.mark.parametrize("refusal", ["the run", "its record"])
async def test_a_merge_that_failed_does_not_keep_a_dropped_filters_runs(
    small, data, monkeypatch, refusal
):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    gc.disable()
    try:
        async with opened(data) as store:
            await filled(store, "a", KEYS[:300])
            await filled(store, "b", KEYS[300:])
            for name in "ab":
                await at_rest(store, name)
            with monkeypatch.context() as full:
                full.setattr(
                    *(RunWriter, "write") if refusal == "the run" else (WalWriter, "append"),
                    no_space,
                )
                with suppress(StorageError):
                    await store.merge("a", ["b"])
            await until(lambda: not store._persistence.stats().error)
            assert await members(store, "a", KEYS) == {*KEYS[:300]}
            for name in "ab":
                await store.drop(name)
            await until(lambda: not any(data.glob("filters/*")))
    finally:
        gc.enable()


async def test_a_read_that_has_timed_out_fails_no_checkpoint(small, data, monkeypatch):
    may_go_on = threading.Event()
    async with opened(data) as store:
        await filled(store, "a", KEYS[:1000])
        await at_rest(store, "a")
        await add(store, "a", ["buffered"])
        with monkeypatch.context() as hanging:
            hanging.setattr(threads, "STALL_SECONDS", 0.01)
            hanging.setattr(Run, "search", lambda *_: may_go_on.wait(60))
            for _ in range(2):
                with pytest.raises(StorageError, match="no progress"):
                    await members(store, "a", KEYS)
        await store._persistence._checkpoints.take()
        may_go_on.set()


async def test_the_released_directory_opens(data):
    """`urls` has two runs, with tombstones, and a log. `set` was made by SADD."""
    shutil.copytree(Path(__file__).parents[1] / "golden/data-v2", data)
    for _ in range(2):
        async with opened(data) as store:
            assert await members(store, "urls", range(7000)) == {*range(15, 5020)}
            assert (await store.stats("urls")).error_rate == 0.001
            assert await members(store, "set", ["a", "b"]) == {"a"}
    async with opened(data) as store:
        await store.remove("set", kernel.hash_keys(["a"]), may_drop=True)
        assert await store.names("", None, 9) == ["urls"]


@pytest.mark.parametrize("job", ["flush", "merge"])
async def test_a_run_that_was_being_written_during_a_clear_is_thrown_away(
    small, data, monkeypatch, job, caplog
):
    writing, may_go_on, write = threading.Event(), threading.Event(), RunWriter.write

    def write_late(*arguments):
        writing.set()
        assert may_go_on.wait(60)
        return write(*arguments)

    async with opened(data) as store:
        await filled(store, "a", KEYS[:300])
        await at_rest(store, "a")
        await add(store, "a", KEYS[300:600])
        if job == "merge":
            await store.entry("a").exact._keys.flush()
        monkeypatch.setattr(RunWriter, "write", write_late)
        await until(writing.is_set)
        await store.clear("a")
        await add(store, "a", [1999])
        may_go_on.set()
        await at_rest(store, "a")
        await until(lambda: not any(data.glob("filters/*")))
        assert (await members(store, "a", KEYS), caplog.text) == ({1999}, "")


@asynccontextmanager
async def log_held_up(monkeypatch):
    """Yield an event that is set once a record waits to be written, which it is after the block."""
    waiting, may_go_on, append = threading.Event(), threading.Event(), WalWriter.append

    def append_late(*arguments, **options):
        waiting.set()
        assert may_go_on.wait(60)
        append(*arguments, **options)

    monkeypatch.setattr(WalWriter, "append", append_late)
    try:
        yield waiting
    finally:
        may_go_on.set()


async def test_no_insert_is_decided_while_a_cancelled_removal_is_on_its_way(
    small, data, monkeypatch
):
    async with opened(data) as store:
        await store.create("a", EXACT)
        await add(store, "a", [1])
        async with log_held_up(monkeypatch) as waiting:
            removing = asyncio.create_task(remove(store, "a", [1]))
            await until(waiting.is_set)
            removing.cancel()
            with pytest.raises(StorageError, match="interrupted"):
                await store.insert_uncommitted("a", kernel.hash_keys([1]))


async def test_a_flush_that_is_cancelled_as_its_record_is_written_stops_nothing(
    small, data, monkeypatch
):
    async with opened(data) as store:
        await store.create("a", EXACT)
        await add(store, "a", [1])
        async with log_held_up(monkeypatch) as waiting:
            flushing = asyncio.create_task(store.entry("a").exact.flush())
            await until(waiting.is_set)
            flushing.cancel()
        await add(store, "a", [2])
        await store.entry("a").exact.flush()
    async with opened(data) as store:
        assert await members(store, "a", KEYS) == {1, 2}


async def test_a_removal_that_was_refused_is_not_made_by_one_that_waited_with_it(small, data):
    async with opened(data) as store:
        async with store._locks.hold("a"):
            calls = [
                remove(store, "a", [1]),
                store.insert_uncommitted("a", kernel.hash_keys([1, 2]), EXACT),
                remove(store, "a", [2]),
            ]
            outcomes = asyncio.gather(*calls, return_exceptions=True)
            await until(lambda: len(store._locks._waiters["a"] or ()) == len(calls))
        refused, _, removed = await outcomes
        assert (type(refused), removed) == (FilterNotFoundError, [True])
        assert await members(store, "a", KEYS) == {1}
