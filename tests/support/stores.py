"""A store in the test's own process."""

import os
import shutil
import tempfile
from contextlib import asynccontextmanager, suppress
from io import BytesIO

from vsbbf.disk.persistence import DiskPersistence
from vsbbf.kernel.keys import digest_all
from vsbbf.store.store import Store


@asynccontextmanager
async def opened(
    path, fsync="always", snapshot_after=1 << 30, skip_damaged=False, budget=1 << 30, **options
):
    store = Store(budget, DiskPersistence(path, fsync, snapshot_after, skip_damaged), **options)
    await store.open()
    try:
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def in_memory(name, keys, **options):
    """Yield a store without persistence, with one filter that has these keys."""
    store = Store(1 << 30, **options)
    await store.open()
    try:
        await store.create(name, {"capacity": 100_000})
        await store.insert(name, digest_all(keys))
        yield store
    finally:
        await store.close()


async def holds(store, name, keys):
    return all((await store.query(name, digest_all(keys))).present)


async def exported(exporting):
    """Await a call to `export`, and return the whole file."""
    return b"".join([chunk async for chunk in await exporting])


async def import_bytes(store, name, data, declares_size=False):
    file = BytesIO(data)

    async def read(size):
        return file.read(size)

    return await store.import_(name, read, len(data) if declares_size else None)


def quick_folder():
    """Return a temporary folder, in RAM if there is a tmpfs, for tests that make thousands."""
    return tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)


def copy_as_after_a_kill(path, target):
    """No snapshot may be under way, since a copy is not made in one moment."""

    def copy_unless_deleted(source, copy):
        with suppress(FileNotFoundError):  # a thread deletes old snapshots in its own time
            shutil.copyfile(source, copy)

    # If the log is being synced meanwhile, `synced` could get ahead of its copy.
    ignore = shutil.ignore_patterns("reserve", "synced")
    return shutil.copytree(path, target, copy_function=copy_unless_deleted, ignore=ignore)
