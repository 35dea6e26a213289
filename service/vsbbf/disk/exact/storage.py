"""Holds what the exact filters of a data directory share, and bounds their work in threads."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from vsbbf.disk.directory import Directory, cause_of
from vsbbf.disk.exact.run_files import RunFiles
from vsbbf.disk.exact.runs import RunDamagedError
from vsbbf.disk.format.records import WalRecord
from vsbbf.disk.threads import in_thread_among
from vsbbf.disk.wal.log import Wal
from vsbbf.errors import FilterDamagedError, StorageError
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock

T = TypeVar("T")

MAX_LOOKUPS_OF_A_FILTER = 4
MAX_FIRST_LOOKUPS = MAX_FURTHER_LOOKUPS = 32
"""Each filter's first lookup has its own pool, so a few that hang cannot take every thread."""
MAX_FLUSHES = MAX_SHORT_JOBS = MAX_LONG_JOBS = 4
"""A job is a merge or a rebuild. Short ones never wait for long ones."""


class StorageListener(Protocol):
    """Exact filters tell the data directory's owner of these events."""

    def name_of(self, filter_id: int) -> str | None: ...

    def runs_recorded(self, record: WalRecord) -> None:
        """Note a filter's new base, which is on disk."""

    def run_damaged(self, path: Path, cause: str) -> None: ...

    def log_written_to_runs(self) -> None:
        """Note that much of the log has just been written to runs."""


class ExactStorage:
    """Gives exact filters the directory, the log and the budget, and runs their tasks."""

    wal: Wal
    listener: StorageListener

    def __init__(self, directory: Directory, budget: Budget, clock: Clock) -> None:
        self.directory, self.budget, self.clock = directory, budget, clock
        self.files = RunFiles()
        self.first_lookups = asyncio.Semaphore(MAX_FIRST_LOOKUPS)
        self.further_lookups = asyncio.Semaphore(MAX_FURTHER_LOOKUPS)
        self.flushes = asyncio.Semaphore(MAX_FLUSHES)
        self.short_jobs = asyncio.Semaphore(MAX_SHORT_JOBS)
        self.long_jobs = asyncio.Semaphore(MAX_LONG_JOBS)
        self.is_open = False
        """This is set from the end of the recovery until the server stops."""
        self.is_recovering = True
        self._jobs: set[asyncio.Task[None]] = set()

    def start_job(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._jobs.add(task := asyncio.create_task(job))
        task.add_done_callback(self._jobs.discard)
        return task

    async def stop_jobs(self) -> None:
        """Give up all background work. The log has every change."""
        self.is_open = False
        for task in self._jobs:
            task.cancel()
        if self._jobs:
            await asyncio.wait(self._jobs)


class FilterThreads:
    """Runs one filter's calls on the disk. If one hangs, only later calls through here fail."""

    def __init__(self, storage: ExactStorage) -> None:
        self._storage = storage
        self._hung: set[Future[Any]] = set()
        self._lookups = asyncio.Semaphore(MAX_LOOKUPS_OF_A_FILTER)
        self._first_lookup = asyncio.Lock()

    async def run(self, call: Callable[..., T], *arguments: object) -> T:
        try:
            return await in_thread_among(self._hung, partial(call, *arguments))
        except (RunDamagedError, OSError) as error:
            # The traceback is in a cycle with the call's future, and would keep runs on disk.
            error.__traceback__ = error.__context__ = None
            if isinstance(error, RunDamagedError):
                raise self.damaged(error) from None
            raise StorageError(
                f"an exact filter's files in {self._storage.directory.filters_path} cannot be "
                f"read or written ({cause_of(error)})"
            ) from None

    async def look_up(self, call: Callable[..., T], *arguments: object) -> T:
        """Run a call for a request, once it is among the few that may be under way."""
        async with self._lookups:
            if self._first_lookup.locked():
                async with self._storage.further_lookups:
                    return await self.run(call, *arguments)
            async with self._first_lookup, self._storage.first_lookups:
                return await self.run(call, *arguments)

    def damaged(self, error: RunDamagedError) -> FilterDamagedError:
        """Set the filter that owns the run aside, and return the error to answer with."""
        self._storage.listener.run_damaged(error.path, str(error))
        return FilterDamagedError(
            "the stored data of an exact filter is damaged (the server's log says where): import "
            "it from a backup, swap a rebuilt filter in, or drop it"
        )
