"""Keeping the log short: snapshot what changed, write the manifest, delete what that replaces."""

import asyncio
import logging
import time
from collections.abc import Iterable
from contextlib import AsyncExitStack
from pathlib import Path

from vsbbf.errors import FilterChangedError, OverloadedError, StorageError
from vsbbf.filter.file import Export
from vsbbf.store.disk.blocking import in_thread, remove, remove_later
from vsbbf.store.disk.catalogue import Base, Catalogue, Manifest
from vsbbf.store.disk.directory import Directory, SyncError
from vsbbf.store.disk.log import Log
from vsbbf.store.disk.records import Kind, Record
from vsbbf.store.disk.snapshots import write_snapshot
from vsbbf.store.disk.survey import cause_of
from vsbbf.store.keeper import Entry
from vsbbf.store.names import NameLocks
from vsbbf.store.waiting import wait_at_most

RETRY_SECONDS = 5.0
PUSH_BACK_SECONDS = 20.0
OVERRUN_FACTOR = 4
OVERRUN_BYTES = 256 << 20
"""Inserts wait for a snapshot once the log is this much, and that many times, past its due size."""

_log = logging.getLogger("vsbbf")


class Checkpoints:
    def __init__(
        self,
        directory: Directory,
        log: Log,
        catalogue: Catalogue,
        entries: dict[int, Entry],
        locks: NameLocks,
        least_bytes: int,
    ) -> None:
        self.finished = self.failures = 0
        self.running = False
        self.last_time: float | None = None
        self.last_seconds: float | None = None
        self._directory = directory
        self._log = log
        self._catalogue = catalogue
        """As a recovery would find it at the last record that is on disk."""
        self._entries = entries
        self._locks = locks
        self._least_bytes = self._due_bytes = least_bytes
        self._retired_weight = 0
        self._cut: tuple[Catalogue, int] | None = None
        """The catalogue and the log's weight when its present segment began, until it is saved."""
        self._failure: str | None = None
        self._stopping = False
        self._wanted = asyncio.Event()

    @property
    def log_weight(self) -> int:
        return self._log.weight - self._retired_weight

    @property
    def refusal(self) -> str | None:
        if self._failure and self._is_overrun():
            return f"{self._failure}, and the log is at its bound. Writes are refused until one can"
        return None

    def start(self) -> None:
        self._task = asyncio.create_task(self._run())
        self.start_if_due()

    async def close(self) -> None:
        """Finish with a last one."""
        self._stopping = True
        self._wanted.set()
        await self._task

    def start_if_due(self) -> bool:
        due = self._log.weight - self._retired_weight >= self._due_bytes
        if due and not self._failure:
            self._wanted.set()
        return due

    async def wait_for_room(self) -> None:
        """Push back on inserts that outrun the snapshots."""
        deadline = time.monotonic() + PUSH_BACK_SECONDS
        while self._is_overrun():
            if refusal := self.refusal:
                raise StorageError(refusal)
            if time.monotonic() >= deadline:
                raise OverloadedError(
                    "inserts come faster than the disk takes snapshots: slow down"
                )
            await asyncio.sleep(0.02)

    def follow(self, record: Record) -> None:
        """A record about the catalogue is on disk."""
        remove_later(self._forget(self._catalogue.apply(record)))
        self.start_if_due()

    async def take(self, new_segment: bool = True) -> None:
        if new_segment and self._cut is None:  # a retry keeps it, or each would add a file
            await self._log.propose(Kind.NEXT_SEGMENT, then=self._note_cut)
        catalogue, weight = self._cut or (self._catalogue, self._log.weight)
        manifest = Manifest(self._log.segment, Catalogue(catalogue.ids, {}, catalogue.traits))
        written: list[tuple[int, Base]] = []
        try:
            for filter_id in manifest.catalogue.ids.values():
                # A filter that has been dropped since is left out: the log says so anyway.
                if base := await self._save(filter_id):
                    manifest.catalogue.bases[filter_id] = base
                    if base != self._catalogue.bases.get(filter_id):
                        written.append((filter_id, base))
            if new_segment:  # the snapshots must not be ahead of the log
                await self._log.propose(Kind.NOTHING)
            await self._write_manifest(manifest)
        except (OSError, StorageError):
            if not self._log.halted:
                await in_thread(remove, self._forget(written))
            raise

        self._cut, self._retired_weight = None, weight
        unneeded = []
        for filter_id, base in written:
            alive = filter_id in self._entries
            unneeded += self._catalogue.rebase(filter_id, base) if alive else [(filter_id, base)]
        await in_thread(remove, self._forget(unneeded))
        await in_thread(self._remove_segments_before, manifest.first_segment.serial)

    def _note_cut(self, _: Record) -> None:
        self._cut = self._catalogue.copy(), self._log.weight

    async def _write_manifest(self, manifest: Manifest) -> None:
        try:
            await in_thread(self._directory.write_manifest, manifest)
        except (SyncError, TimeoutError) as error:  # either manifest may be the one that lasts
            self._log.halt(f"{self._directory.manifest_path} is in doubt ({error.strerror})")
            raise

    def _remove_segments_before(self, serial: int) -> None:
        remove(self._directory.segment_path(i) for i in self._directory.segments() if i < serial)

    def _is_overrun(self) -> bool:
        return self.log_weight > self._due_bytes * OVERRUN_FACTOR + OVERRUN_BYTES

    def _is_stale(self, entry: Entry) -> bool:
        base = self._catalogue.bases[entry.id]
        return bool(entry.core) and (base.header is not None or entry.changed > base.number)

    async def _run(self) -> None:
        while True:
            await wait_at_most(RETRY_SECONDS if self._failure else None, self._wanted)
            self._wanted.clear()
            last = self._stopping
            # Rewriting large filters for a short log would wear the disk for little gain.
            stale = filter(self._is_stale, self._entries.values())
            stale_bytes = sum(entry.core.charged_bytes for entry in stale if entry.core)
            self._due_bytes = max(self._least_bytes, stale_bytes // 2)
            if self.log_weight >= self._due_bytes or self._failure or (last and stale_bytes):
                await self._attempt()
            if last:
                return

    async def _attempt(self) -> None:
        self.running, started = True, time.monotonic()
        try:
            await self.take()
        except Exception as error:
            is_bug = not isinstance(error, OSError | StorageError)
            failure = f"no snapshot can be written to {self._directory.path} ({cause_of(error)})"
            if failure != self._failure and not self._log.halted:
                _log.error("%s. The log still has every change", failure, exc_info=is_bug)
            self._failure, self.failures = failure, self.failures + 1
        else:
            self._failure, self._due_bytes = None, self._least_bytes
            self.finished += 1
            self.last_time, self.last_seconds = time.time(), time.monotonic() - started
        finally:
            self.running = False

    async def _save(self, filter_id: int) -> Base | None:
        """The filter's base for the manifest, or None if it is gone."""
        exclusive = False
        while entry := self._entries.get(filter_id):
            if not self._is_stale(entry):
                return self._catalogue.bases[filter_id]
            name = entry.name
            async with AsyncExitStack() as stack:
                await stack.enter_async_context(self._locks.hold(name))
                if entry.name != name or filter_id not in self._entries:
                    continue
                assert entry.core
                export, number = Export(entry.core), self._log.next_number()
                if not exclusive:
                    await stack.aclose()
                path = self._directory.snapshot_path(filter_id, number)
                try:
                    return Base(number, await write_snapshot(path, export))
                except FilterChangedError:
                    exclusive = True  # cleared or shrunk meanwhile: this time, writers wait
        return None

    def _forget(self, bases: Iterable[tuple[int, Base]]) -> list[Path]:
        """Returns their files."""
        paths = []
        for filter_id, base in bases:
            if filter_id not in self._catalogue.bases:
                self._entries.pop(filter_id, None)
            if base.header is None:
                paths.append(self._directory.snapshot_path(filter_id, base.number))
        return paths
