"""One flipped bit, anywhere in a data directory, costs at most one filter.

`make test` flips one bit of every byte, and `make soak` all eight.
"""

import asyncio
import shutil
from pathlib import Path

import pytest

from tests.disk.test_restart import GOLDEN
from tests.support.measures import Clock
from tests.support.stores import copy_as_after_a_kill, opened
from vsbbf.disk.directory import Directory
from vsbbf.disk.format.bit_flips import flip
from vsbbf.disk.format.records import RecordKind
from vsbbf.disk.recovery.replay import Recovery
from vsbbf.disk.recovery.scan import DirectoryScan
from vsbbf.filter.format.stream import Export
from vsbbf.kernel.keys import digest_all
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.steps import finish

SPEC = {"capacity": 4, "error_rate": 1e-6}


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    """A directory with every kind of record, in two segments, whose last insert is not synced."""
    folder, clock = tmp_path_factory.mktemp("varied"), Clock()

    async def fill():
        async with opened(folder / "data", clock=clock) as store:
            for name in ("a", "b"):
                await store.insert_uncommitted(name, digest_all([name]), SPEC)
        async with opened(folder / "data", "everysec", clock=clock) as store:
            await store.create("window", {**SPEC, "window": {"seconds": 9, "generations": 1}})
            clock.now += 10
            await store.insert("window", digest_all([1]))
            await store.merge("a", ["b"])
            await store.swap("a", "b")
            await store._persistence._wal.propose(RecordKind.NEXT_SEGMENT)
            await store.set_ttl("a", 1000)
            await store.insert("b", digest_all(range(6)))
            shutil.copy(folder / "data/synced", folder)
            copy_as_after_a_kill(folder / "data", folder / "copy")
            return Path(shutil.move(folder / "synced", folder / "copy")).parent

    return asyncio.run(fill())


def recover(path):
    """Each filter's file, or None where it is set aside."""
    scan = DirectoryScan(Directory(path))
    recovery = Recovery(scan, Budget(1 << 30), Clock(), skip_damaged=True)
    finish(recovery.run())
    cores, catalogue = recovery.cores, scan.catalogue
    return {
        name: (b"".join(Export(cores[each])), catalogue.metadata.get(each))
        if each in cores
        else None
        for name, each in catalogue.ids.items()
    }


def flipping(path, soak):
    intact = path.read_bytes()
    for bit in range(0, 8 * len(intact), 1 if soak else 9):
        path.write_bytes(flip(intact, bit))
        yield bit
    path.write_bytes(intact)


@pytest.mark.soak
@pytest.mark.parametrize("pattern", ["manifest*", "synced", "log/*", "filters/*"])
def test_any_flipped_bit_costs_at_most_one_filter(varied, data, soak, pattern):
    shutil.copytree(varied, data)
    intact, paths = recover(data), list(data.glob(pattern))
    assert (len(intact), all(intact.values()), bool(paths)) == (3, True, True)
    for path in paths:
        for bit in flipping(path, soak):
            found = recover(data)
            assert found.keys() == intact.keys(), (path, bit)
            changed = [found[name] for name in intact if found[name] != intact[name]]
            assert changed in ([], [None]), (path, bit)


@pytest.mark.soak
def test_the_first_releases_only_manifest_is_repaired(data, soak):
    shutil.copytree(GOLDEN, data)
    intact = (data / "manifest").read_bytes()
    for bit in flipping(data / "manifest", soak):
        if (data / "manifest").read_bytes()[11:12] not in b"359":  # which name a newer version
            assert DirectoryScan(Directory(data)).found_manifest.data == intact, bit
