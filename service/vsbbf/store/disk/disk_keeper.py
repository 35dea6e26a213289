"""Keeping the store's filters in a data directory."""

import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from vsbbf.errors import Error, StorageError
from vsbbf.filter.budget import Budget
from vsbbf.filter.changes import Change
from vsbbf.filter.clock import Clock
from vsbbf.filter.disk import sync_path
from vsbbf.filter.file import Export
from vsbbf.filter.header import encode_header
from vsbbf.store.disk.appender import Appender
from vsbbf.store.disk.blocking import in_thread, remove_later
from vsbbf.store.disk.catalogue import Base, encode_names, encode_stored, encode_traits
from vsbbf.store.disk.checkpoints import Checkpoints
from vsbbf.store.disk.directory import Directory
from vsbbf.store.disk.log import Log
from vsbbf.store.disk.payloads import encode_change
from vsbbf.store.disk.records import Kind, Record
from vsbbf.store.disk.recovery import Recovery
from vsbbf.store.disk.snapshots import write_snapshot
from vsbbf.store.disk.survey import Survey, cause_of
from vsbbf.store.keeper import PLAIN, Entry, Fsync, Keeper, StorageStats, Traits
from vsbbf.store.names import NameLocks
from vsbbf.store.turns import take_turns

_log = logging.getLogger("vsbbf")


class DiskKeeper(Keeper):
    _log: Log
    _checkpoints: Checkpoints

    def __init__(
        self, path: Path, fsync: Fsync, snapshot_after_bytes: int, skip_damaged: bool = False
    ) -> None:
        self._directory = Directory(path)
        self._fsync = fsync
        self._snapshot_after_bytes = snapshot_after_bytes
        self._skip_damaged = skip_damaged
        self._entries: dict[int, Entry] = {}
        self._is_open = False

    async def open(self, budget: Budget, clock: Clock, locks: NameLocks) -> list[Entry]:
        try:
            self._directory.open_for_writing()
            survey = Survey(self._directory)
            recovery = Recovery(survey, budget, clock, self._skip_damaged)
            await take_turns(recovery.run())
            await self._resume(survey, recovery, locks)
        except BaseException as error:
            self._directory.close()
            if not isinstance(error, OSError):
                raise
            raise Error(
                f"cannot use {error.filename or self._directory.path}: {cause_of(error)}. "
                "Put that right, choose another --data-dir, or run with --no-persist"
            ) from None
        return list(self._entries.values())

    async def close(self) -> None:
        try:
            await self._checkpoints.close()
        finally:
            await self._log.close()
            self._directory.close()

    def stats(self) -> StorageStats:
        checkpoints = self._checkpoints
        return StorageStats(
            fsync=self._fsync,
            error=self._log.failure or checkpoints.refusal,
            log_bytes=checkpoints.log_weight,
            log_syncs=self._log.syncs,
            snapshots=checkpoints.finished,
            snapshot_failures=checkpoints.failures,
            snapshot_running=checkpoints.running,
            last_snapshot_time=checkpoints.last_time,
            last_snapshot_seconds=checkpoints.last_seconds,
        )

    async def wait_for_room(self) -> None:
        if self._is_open and self._checkpoints.start_if_due():
            await self._checkpoints.wait_for_room()

    async def admit(self, entry: Entry) -> None:
        self._log.check()
        if entry.unsaved:
            await self.record_content(entry)

    async def commit(self) -> None:
        self._checkpoints.start_if_due()
        await self._log.commit()

    async def record_created(self, entry: Entry) -> None:
        assert entry.core
        entry.id = self._log.next_number()
        await self._record(Kind.CREATED, {entry.name: entry}, entry, encode_header(entry.core))

    async def record_content(self, entry: Entry) -> None:
        assert entry.core
        self._log.check()
        entry.id = entry.id or self._log.next_number()
        number = self._log.next_number()
        path = self._directory.snapshot_path(entry.id, number)
        try:
            base = Base(number, await write_snapshot(path, Export(entry.core)))
            await in_thread(sync_path, path.parent)
        except OSError as error:
            raise StorageError(f"{path} cannot be written ({cause_of(error)})") from None
        try:
            await self._record(Kind.STORED, {entry.name: entry}, entry, encode_stored(base))
        except StorageError:
            if not self._log.halted:  # the record was withdrawn
                remove_later([path])
            raise
        entry.unsaved = False

    async def record_names(self, entries: Mapping[str, Entry | None]) -> None:
        await self._record(Kind.NAMED, entries)

    async def record_change(self, entry: Entry, change: Change) -> None:
        await self.admit(entry)
        kind, payload = encode_change(change)

        def note(record: Record) -> None:
            entry.changed = record.number

        await self._log.propose(kind, entry.id, payload, note)

    async def record_traits(self, entry: Entry, traits: Traits) -> None:
        payload = encode_traits(traits)
        await self._log.propose(Kind.TRAITS, entry.id, payload, self._checkpoints.follow)

    def abandon(self) -> None:
        self._log.halt("a change was interrupted")

    async def _record(
        self,
        kind: Kind,
        names: Mapping[str, Entry | None],
        subject: Entry | None = None,
        rest: bytes = b"",
    ) -> None:
        def note(record: Record) -> None:
            if subject:
                self._adopt(subject)
            self._checkpoints.follow(record)

        payload = encode_names({name: each.id if each else 0 for name, each in names.items()})
        await self._log.propose(kind, subject.id if subject else 0, payload + rest, note)

    def _adopt(self, entry: Entry) -> None:
        self._entries[entry.id] = entry
        if entry.core:
            entry.core.journal = partial(self._journal, entry)

    def _journal(self, entry: Entry, change: Change) -> None:
        kind, payload = encode_change(change)
        entry.changed = self._log.append(kind, entry.id, payload).number

    async def _resume(self, survey: Survey, recovery: Recovery, locks: NameLocks) -> None:
        directory, bases = self._directory, survey.catalogue.bases
        for name, filter_id in survey.catalogue.ids.items():
            core, damage = recovery.cores.get(filter_id), bases[filter_id].damage
            traits, changed = survey.catalogue.traits.get(filter_id, PLAIN), recovery.changed
            self._adopt(Entry(name, core, damage, traits, filter_id, changed.get(filter_id, 0)))
            if damage:
                _log.error("filter %r is damaged and answers only errors: %s", name, damage)

        segment, end = survey.last_segment, survey.end
        if survey.damage:  # the old log stays as it is until the manifest has left it behind
            serial = max([segment.serial, survey.synced[0], *directory.segments()]) + 1
            segment, end = segment._replace(serial=serial), 0
        else:
            if survey.torn:
                _log.warning("%s, and are cut off", survey.torn)
            for serial in range(survey.first_segment.serial, segment.serial):
                sync_path(directory.segment_path(serial))  # a kill may have come before that
            directory.remove_all_but(survey.files())
        self._log = Log(
            Appender(directory, segment, end), survey.last_number, self._fsync == "always"
        )
        self._log.weight = survey.log_weight
        self._checkpoints = Checkpoints(
            directory, self._log, survey.catalogue, self._entries, locks, self._snapshot_after_bytes
        )
        if survey.damage:
            await self._checkpoints.take(new_segment=False)
        self._checkpoints.start()
        self._is_open = True
