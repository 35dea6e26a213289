"""Kills and power cuts at random moments. `make soak` runs many more rounds."""

import itertools
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import pytest

from tests.support import unreliable_disk
from tests.support.server import COMMAND, Server, wait_until
from tests.support.stores import opened
from vsbbf.disk.maintenance import checkpoints
from vsbbf.disk.wal import group_commit
from vsbbf.kernel.keys import digest_all
from vsbbf_client import Client, IncompatibleFiltersError, InvalidRequestError, UnavailableError

SPEC = {"capacity": 100, "error_rate": 1e-9}


class Inserter:
    """Keeps adding new keys to one filter, and knows which were acknowledged."""

    def __init__(self, name, seed):
        self.name, self.random = name, random.Random(seed)
        self.keys = (f"{seed}:{n}" for n in itertools.count())
        self.acknowledged = []

    def work(self, client):
        batch = list(itertools.islice(self.keys, self.random.choice([1, 10, 300])))
        client.filter(self.name).add_many(batch)
        self.acknowledged += batch

    def check(self, client):
        assert all(client.filter(self.name).contains_many(self.acknowledged))


class Shuffler:
    """Changes three filters in every way. Only the change under way at a crash is in doubt."""

    NAMES = ("x", "y", "z")

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.keys = itertools.count()
        self.sets = self.next_sets = {name: frozenset() for name in self.NAMES}

    def work(self, client):
        one, other = self.random.sample(self.NAMES, 2)
        subject, sets, new = client.filter(one), self.sets, {*itertools.islice(self.keys, 150)}

        def copy():
            client.filter(other).export(file := BytesIO())
            client.import_filter(one, BytesIO(file.getvalue()))

        act, changes = self.random.choice(
            [
                *[(lambda: subject.add_many(new), {one: sets[one] | new})] * 4,
                *[(lambda: subject.swap(other), {one: sets[other], other: sets[one]})] * 3,
                (lambda: subject.merge(other), {one: sets[one] | sets[other]}),
                (lambda: subject.shrink(error_rate=1e-7), {}),
                (subject.clear, {one: frozenset()}),
                (copy, {one: sets[other]}),
            ]
        )
        self.next_sets = sets | changes
        with suppress(IncompatibleFiltersError, InvalidRequestError):
            act()
            self.sets = self.next_sets

    def check(self, client):
        def holds(sets):
            return all(all(client.filter(name).contains_many(keys)) for name, keys in sets.items())

        if not holds(self.sets):
            assert holds(self.next_sets)
            self.sets = self.next_sets


class SetKeeper:
    """Changes an exact filter, which must be just the set from before or after the last request."""

    def __init__(self, name, seed):
        self.name, self.random = name, random.Random(seed)
        self.keys = self.next_keys = frozenset()

    def work(self, client):
        subject, batch = client.filter(self.name), {*self.random.sample(range(5000), 200)}
        act, self.next_keys = self.random.choice(
            [
                *[(lambda: subject.add_many(batch), self.keys | batch)] * 30,
                *[(lambda: subject.remove_many(batch), self.keys - batch)] * 20,
                *[(subject.rebuild, self.keys)] * 3,
                (lambda: client.import_filter(self.name, subject.to_bytes()), self.keys),
                (subject.clear, frozenset()),
            ]
        )
        act()
        self.keys = self.next_keys

    def check(self, client):
        subject = client.filter(self.name)
        found = frozenset(itertools.compress(range(5000), subject.contains_many(range(5000))))
        assert found in (self.keys, self.next_keys)
        assert subject.stats().count == len(found)
        self.keys = self.next_keys = found


def until_the_crash(worker, url):
    with Client(url, retries=0) as client, suppress(UnavailableError):
        while True:
            worker.work(client)


@pytest.mark.soak
@pytest.mark.parametrize(
    ("fsync", "power_cuts"), [("always", False), ("everysec", False), ("always", True)]
)
def test_no_acknowledged_key_is_lost(data, tmp_path, soak, fsync, power_cuts):
    chance, control = random.Random(f"{fsync}{power_cuts}"), tmp_path / "control"
    workers = [Inserter("grows", 1), Inserter("grows", 2), Inserter("window", 3), Shuffler(4)]
    workers.append(SetKeeper("exact", 5))
    flags = ["--data-dir", data, "--fsync", fsync, "--snapshot-after", "40KB"]
    command = unreliable_disk.command(control) if power_cuts else COMMAND
    snapshots = 0
    for round_ in range(200 if soak else 4):
        with Server(*flags, command=command) as server, Client(server.url) as client:
            if round_ == 0:
                for name in ("grows", *Shuffler.NAMES):
                    client.create(name, **SPEC)
                client.create("exact", capacity=100, exact=True)
                client.create("window", **SPEC, window={"seconds": 7200, "generations": 8})
            for worker in workers:
                worker.check(client)
            with ThreadPoolExecutor(len(workers)) as pool:
                working = [pool.submit(until_the_crash, worker, server.url) for worker in workers]
                try:
                    if round_ == 0:
                        wait_until(lambda: client.stats().storage.snapshots)
                    time.sleep(chance.uniform(0.05, 0.6))
                    snapshots += client.stats().storage.snapshots
                finally:
                    server.stop(signal.SIGKILL)
            for each in working:
                each.result()
        if power_cuts and chance.random() < 0.8:
            unreliable_disk.cut_power(control, data)
    with Server(*flags) as server, Client(server.url) as client:
        for worker in workers:
            worker.check(client)
        assert len(client.filter("grows").stats().layers) > 2
    assert snapshots


def test_everysec_loses_only_the_last_second_to_a_power_cut(serve, data, tmp_path):
    control = tmp_path / "control"
    server = serve("--fsync", "everysec", command=unreliable_disk.command(control))
    with Client(server.url) as client:
        subject = client.create("a", **SPEC)
        syncs = client.stats().storage.log_syncs
        subject.add("early")
        wait_until(lambda: client.stats().storage.log_syncs > syncs)
        (control / "hang").touch()
        subject.add("late")
    server.stop(signal.SIGKILL)
    unreliable_disk.cut_power(control, data)
    with Client(serve().url) as client:
        assert client.filter("a").contains_many(["early", "late"]) == [True, False]


def test_an_insert_that_changes_nothing_waits_for_the_one_it_rests_on(serve, tmp_path):
    control = tmp_path / "control"
    server = serve(command=unreliable_disk.command(control))
    with Client(server.url) as client, ThreadPoolExecutor(2) as pool:
        subject = client.create("a", **SPEC)
        (control / "hang").touch()
        first = pool.submit(subject.add, "key")
        wait_until(lambda: "key" in subject)
        second = pool.submit(subject.add, "key")
        wait_until(lambda: subject.stats().inserted_keys == 2)
        assert "key" in subject
        assert not first.done()
        assert not second.done()
        (control / "hang").unlink()
        assert (first.result(), second.result()) == (True, False)


async def test_a_manifest_replaces_the_old_only_after_all_that_it_needs_is_synced(
    data, monkeypatch
):
    events = []

    def record(name, describe):
        call = getattr(os, name)
        monkeypatch.setattr(
            os, name, lambda *given: (call(*given), events.append(describe(*given)))
        )

    async def write_beside_an_insert(path, export, write=checkpoints.write_snapshot):
        await store.insert("a", digest_all(["during"]))
        events.append("insert")
        return await write(path, export)

    monkeypatch.setattr(group_commit, "SYNC_SECONDS", 600)
    monkeypatch.setattr(checkpoints, "write_snapshot", write_beside_an_insert)
    async with opened(data, "everysec") as store:
        await store.create("a", SPEC)
        for name in ("fsync", "fdatasync"):
            record(name, lambda file: f"sync {Path(f'/proc/self/fd/{file}').resolve().name}")
        record("replace", lambda source, target: f"replace {Path(target).name}")
        record("unlink", lambda path: f"delete {Path(path).name}")
    (snapshot,) = data.glob("filters/*")
    needed = [f"sync {name}" for name in (snapshot.name, "filters", "00000002.log")]
    assert set(needed) <= set(events[events.index("insert") : events.index("replace manifest")])
    assert events.index(needed[0]) < events.index(needed[1])
    last = [each for each in events[events.index("replace manifest") :] if "partial" not in each]
    assert last[1:4] == ["replace manifest.copy", "sync data", "delete 00000001.log"]
