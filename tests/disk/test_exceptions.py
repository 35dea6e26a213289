"""An exception at each line of each change in turn, then a retry, more inserts and a restart.

Changes share much of their code. `make test` fails a shared line under the first change that runs
it, and `make soak` under every one.
"""

import asyncio
import copy
import os
from contextlib import asynccontextmanager, suppress
from functools import partial
from io import BytesIO
from pathlib import Path

import pytest

from tests.support.faults import InjectedError, LineFault, at_each_line, before, leaves_garbage
from tests.support.listeners import listening
from tests.support.measures import Clock
from tests.support.redis_server import command_bytes
from tests.support.stores import copy_as_after_a_kill, quick_folder
from tests.support.wire import request_bytes
from vsbbf.disk import persistence, space_reserve, threads
from vsbbf.disk.persistence import DiskPersistence
from vsbbf.errors import Error, FilterNotFoundError
from vsbbf.kernel.keys import digest_all
from vsbbf.store.store import Store

SPEC = {"capacity": 20, "error_rate": 1e-9}
WINDOW = {**SPEC, "window": {"seconds": 60, "generations": 2}}
START = {"a": frozenset(range(10)), "b": frozenset(range(10, 50))}
NEW = frozenset(range(100, 150))
PATIENCE_SECONDS = 0.15
"""An attempt that takes longer counts as not acknowledged, which is never wrong."""


def digests(keys):
    return digest_all(sorted(keys))


class Trial:
    """One store on one directory, and the sets of keys that its filters may rightly hold."""

    def __init__(self, path, persist, patience_seconds):
        self.patience_seconds = patience_seconds
        self.path, self.clock, self.persist = path, Clock(), persist
        self.possible = [START]
        self.permanent = set()

    async def open(self, path=None):
        storage = DiskPersistence(path or self.path, "always", 1 << 30) if self.persist else None
        self.store, self.storage = Store(1 << 20, storage, clock=self.clock), storage
        await self.store.open()

    async def attempt(self, work, effect):
        """Returns whether it was acknowledged. If not, it may still have had its effect."""
        after = [effect(each) for each in self.possible]
        try:
            async with asyncio.timeout(self.patience_seconds):
                await work()
        except (Error, InjectedError, TimeoutError):
            await threads.wait_for_threads(60)  # an attempt that was given up may have left one
            self.possible += [each for each in after if each not in self.possible]
            return False
        self.possible = after
        return True

    async def insert(self, name, keys):
        async def work():
            await self.store.insert_uncommitted(name, digests(keys), SPEC)
            await self.store.commit()

        return await self.attempt(work, adding(name, keys))

    async def go_on_writing(self):
        """Whatever the failure left behind, these must not come to rest on it."""
        for name in "abc":
            await self.insert(name, NEW | START["b"])
            if await self.attempt(lambda name=name: self.store.set_ttl(name, None), dict):
                self.permanent.add(name)

    async def holds_what_it_should(self):
        async def holds(name, keys):
            with suppress(FilterNotFoundError):
                if name in self.permanent and await self.store.ttl(name):
                    return False
                return all((await self.store.query(name, digests(keys))).present)
            return not keys

        for sets in self.possible:
            if all([await holds(name, keys) for name, keys in sets.items()]):
                return True
        return False

    async def write_and_crash(self, fault):
        """More inserts, and then a restart on a copy of the directory as a kill would leave it."""
        await self.go_on_writing()
        assert await self.holds_what_it_should(), f"in memory, {fault}"
        if self.persist:
            await self.check_restart(
                copy_as_after_a_kill(self.path, self.path.with_name("killed")), fault
            )

    async def check_restart(self, path, fault):
        restarted = copy.copy(self)
        await restarted.open(path)
        assert await restarted.holds_what_it_should(), f"restarted on {path.name}, {fault}"
        restarted.storage._wal.halt("the test is done with it")  # which saves a checkpoint
        await restarted.store.close()


def adding(name, keys):
    return lambda sets: sets | {name: sets.get(name, frozenset()) | keys}


def setting(**wanted):
    """The effect after which each name has the keys that another had, or with None nothing."""
    return lambda sets: sets | {name: sets.get(old, frozenset()) for name, old in wanted.items()}


async def insert_in_a_later_generation(trial):
    trial.clock.now = Clock().now + 31
    await trial.store.insert("a", digests(NEW | START["a"]))


async def import_b_as_a(trial):
    file = BytesIO(b"".join(await trial.store.export("b")))

    async def read(size):
        return file.read(size)

    await trial.store.import_("a", read, None)


async def expire(trial):
    await trial.store.set_ttl("a", 5)
    trial.clock.now += 6
    await trial.store.insert_uncommitted("a", b"", SPEC)


async def checkpoint(trial):
    await trial.storage._checkpoints.take()


async def reclaim(trial):
    await trial.store.clear("a")
    await trial.storage._maintenance._reclaim()


CHANGES = {
    "insert": (lambda trial: trial.store.insert("a", digests(NEW)), adding("a", NEW)),
    "window": (insert_in_a_later_generation, adding("a", NEW)),
    "create": (lambda trial: trial.store.create("c", SPEC), dict),
    "drop": (lambda trial: trial.store.drop("a"), setting(a=None)),
    "clear": (lambda trial: trial.store.clear("b"), setting(b=None)),
    "shrink": (lambda trial: trial.store.shrink("b", error_rate=1e-4), dict),
    "swap": (lambda trial: trial.store.swap("a", "b"), setting(a="b", b="a")),
    "rename": (lambda trial: trial.store.rename("a", "b"), setting(a=None, b="a")),
    "merge": (lambda trial: trial.store.merge("a", ["b"]), adding("a", START["b"])),
    "import": (import_b_as_a, setting(a="b")),
    "lifetime": (lambda trial: trial.store.set_ttl("a", 1000), dict),
    "expiry": (expire, setting(a=None)),
    "checkpoint": (checkpoint, dict),
    "reclaim": (reclaim, setting(a=None)),
}


@pytest.fixture(autouse=True)
def quick_disk(monkeypatch):
    """Thousands of starts and stops would spend their time in syncs, which no check here needs."""
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, lambda descriptor: None)
    monkeypatch.setattr(space_reserve, "MAX_RESERVE_BYTES", 4096)
    monkeypatch.setattr(persistence, "CLOSING_CHECKPOINT_SECONDS", PATIENCE_SECONDS)
    for name in ("CLOSING_SYNC_SECONDS", "CLOSING_THREADS_SECONDS"):
        monkeypatch.setattr(persistence, name, 60)


@asynccontextmanager
async def trial_with_keys(fault, persist=True, window=False, retry=None):
    """The body makes the change. Its client may go on without a retry, and may retry later."""
    with quick_folder() as folder:
        trial = Trial(Path(folder, "data"), persist, PATIENCE_SECONDS if fault.line else 60)
        with fault.in_new_threads():
            await trial.open()
            for name, keys in START.items():
                await trial.store.create(name, WINDOW if window else SPEC)
                await trial.store.insert(name, digests(keys))
            yield trial
        await trial.write_and_crash(fault)
        if retry and fault.has_raised:
            await retry(trial)
            await trial.go_on_writing()
        await trial.store.close()
        if persist:
            await trial.check_restart(trial.path, fault)


async def make_change(change, fault):
    work, effect = CHANGES[change]

    async def attempt(trial):
        await trial.attempt(lambda: work(trial), effect)

    async with trial_with_keys(fault, window=change == "window", retry=attempt) as trial:
        with fault.armed():
            await attempt(trial)


@pytest.mark.soak
@pytest.mark.parametrize("change", CHANGES)
@leaves_garbage
async def test_no_exception_in_a_change_loses_an_acknowledged_key(change, soak):
    covered = [] if soak else [partial(make_change, each) for each in before(change, CHANGES)]
    await at_each_line(partial(make_change, change), covered_by=covered)


@pytest.mark.parametrize("change", ["shrink", "swap", "rename", "merge"])
@leaves_garbage
async def test_nor_does_one_without_a_data_directory(change):
    work, effect = CHANGES[change]

    async def run(fault):
        async with trial_with_keys(fault, persist=False) as trial:
            with fault.armed():
                await trial.attempt(lambda: work(trial), effect)

    await at_each_line(run)


@leaves_garbage
async def test_after_an_exception_among_its_bits_an_insert_can_be_repeated():
    async def run(fault):
        async with trial_with_keys(fault) as trial:
            trial.patience_seconds = 60
            with fault.armed():
                await trial.insert("a", NEW)
            assert await trial.insert("a", NEW), fault

    await at_each_line(run, within=["filter/generation.py"])


BODY = b"\n".join(b"%d" % key for key in NEW)
REQUESTS = {
    "insert": request_bytes("POST", "/v1/filters/a/insert", BODY, content_type="text/plain"),
    "insert and close": request_bytes(
        "POST", "/v1/filters/a/insert", BODY, content_type="text/plain", connection="close"
    ),
    "query": request_bytes("POST", "/v1/filters/a/query", BODY, content_type="text/plain"),
    "BF.MADD": command_bytes("BF.MADD", "a", *NEW),
    "BF.MEXISTS": command_bytes("BF.MEXISTS", "a", *NEW),
    "BF.INSERT": command_bytes("BF.INSERT", "a", "ITEMS", *NEW),
}


@pytest.mark.soak
@pytest.mark.parametrize("protocol", ["http", "resp"])
@leaves_garbage
async def test_an_exception_in_a_protocol_is_logged_and_not_blamed_on_the_client(
    protocol, caplog, soak
):
    class Current:
        """Stands for the store of the trial under way, so that one listener serves them all."""

        def __getattr__(self, name):
            return getattr(self.trial.store, name)

    store, is_http = Current(), protocol == "http"

    async def send(kind, fault):
        reader, writer = await asyncio.open_connection(*address)
        try:
            writer.write(request_bytes("GET", "/healthz") if is_http else b"PING\r\n")
            await reader.readuntil(b"}" if is_http else b"\n")
            caplog.clear()
            with fault.armed():
                writer.write(REQUESTS[kind])
                first_line = await reader.readline()
        except ConnectionError:
            first_line = b""
        finally:
            writer.close()
        if not first_line.startswith((b"HTTP/1.1 200", b"*50")):
            assert first_line[:12] in (b"", b"HTTP/1.1 500", b"-ERR the ser"), fault
            assert any(record.exc_info for record in caplog.records), fault
            raise InjectedError

    async def run(kind, fault):
        async with trial_with_keys(fault) as store.trial:
            effect = dict if kind in ("query", "BF.MEXISTS") else adding("a", NEW)
            if not await store.trial.attempt(lambda: send(kind, fault), effect):
                await store.trial.attempt(lambda: send(kind, LineFault()), effect)

    async with listening(protocol, store) as (address, _):
        kinds = [kind for kind in REQUESTS if kind.startswith("BF.") != is_http]
        for kind in kinds:
            covered = [] if soak else [partial(run, each) for each in before(kind, kinds)]
            await at_each_line(partial(run, kind), ["http/", "resp/", "edge/"], covered)
