"""Keeping the store's filters in a data directory."""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from vsbbf.disk.directory import Directory
from vsbbf.disk.format.catalogue import Base, encode_names, encode_stored, encode_traits
from vsbbf.disk.format.payloads import encode_change
from vsbbf.disk.format.records import Kind, Record
from vsbbf.disk.maintenance.checkpoints import Checkpoints, is_stale
from vsbbf.disk.maintenance.reclaiming import Reclaimer
from vsbbf.disk.maintenance.scheduler import Maintenance
from vsbbf.disk.recovery.repairs import keep_damaged_files, repair_directory
from vsbbf.disk.recovery.replay import Recovery
from vsbbf.disk.recovery.scan import Survey, cause_of
from vsbbf.disk.reserve import Reserve, require_space
from vsbbf.disk.snapshots import write_snapshot
from vsbbf.disk.threads import in_thread, remove, remove_later, wait_for_threads
from vsbbf.disk.wal.log import Log
from vsbbf.disk.wal.writer import Appender
from vsbbf.errors import Error, StorageError
from vsbbf.filesystem import sync_path
from vsbbf.filter.changes import Change, Shrunk
from vsbbf.filter.format.header import encode_header, filter_charge, header_after_clear, header_of
from vsbbf.filter.format.stream import Export
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.cooperative import take_turns
from vsbbf.store.names import NameLocks
from vsbbf.store.persistence import PLAIN, Entry, Fsync, Keeper, StorageStats, Traits
from vsbbf.units import format_size

# What closing may take at most: for a checkpoint, for the last sync, and for other threads.
CLOSING_CHECKPOINT_SECONDS = 1.5
CLOSING_SYNC_SECONDS = 1.5
CLOSING_THREADS_SECONDS = 0.5

_log = logging.getLogger("vsbbf")


class DiskKeeper(Keeper):
    _log: Log
    _reserve: Reserve
    _checkpoints: Checkpoints
    _maintenance: Maintenance

    def __init__(
        self, path: Path, fsync: Fsync, snapshot_after_bytes: int, skip_damaged: bool = False
    ) -> None:
        self._directory = Directory(path)
        self._fsync = fsync
        self._snapshot_after_bytes = snapshot_after_bytes
        self._skip_damaged = skip_damaged
        self._entries: dict[int, Entry] = {}
        self._unapplied: set[str] = set()
        """The names whose last change may be in the log and is not yet made in memory."""
        self._is_open = False

    async def open(self, budget: Budget, clock: Clock, locks: NameLocks) -> list[Entry]:
        self._locks = locks
        try:
            self._directory.open_for_writing()
            survey = Survey(self._directory)
            recovery = Recovery(survey, budget, clock, self._skip_damaged)
            await take_turns(recovery.run())
            self._adopt_recovered(survey, recovery)
            await self._resume(survey)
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
        await self._maintenance.close(CLOSING_CHECKPOINT_SECONDS)
        log_has_ended = await self._log.close(CLOSING_SYNC_SECONDS)
        # While a thread may still write, the lock stays. It ends with the process, as they do.
        if await wait_for_threads(CLOSING_THREADS_SECONDS) and log_has_ended:
            self._reserve.close()
            self._directory.close()

    def stats(self) -> StorageStats:
        maintenance = self._maintenance
        return StorageStats(
            fsync=self._fsync,
            error=self._log.failure or maintenance.refusal,
            log_bytes=maintenance.log_weight,
            log_syncs=self._log.syncs,
            snapshots=maintenance.finished,
            snapshot_failures=maintenance.failures,
            snapshot_running=maintenance.running,
            last_snapshot_time=maintenance.last_time,
            last_snapshot_seconds=maintenance.last_seconds,
        )

    async def wait_for_room(self) -> None:
        if self._is_open and self._maintenance.start_if_due():
            await self._maintenance.wait_for_room()

    async def admit(self, entry: Entry) -> None:
        self.require_applied(entry.name)
        self._log.check()
        if entry.unsaved:
            await self.save(entry)

    async def commit(self) -> None:
        self._maintenance.start_if_due()
        await self._log.commit()

    async def require_room_to_save(self, size_bytes: int) -> None:
        await self._require_room(partial(require_space, self._directory.path, size_bytes))

    async def save(self, entry: Entry, frees_space: bool = False) -> None:
        base = await self._write_snapshot(entry, frees_space)
        await self._record_base(Kind.STORED, entry, base, frees_space)
        self.applied(entry.name)

    async def save_shrunk(self, entry: Entry) -> None:
        is_logged = not entry.unsaved
        try:
            await self.save(entry, frees_space=not is_logged)
        except StorageError:
            if not is_logged:
                raise
            self._maintenance.note_freed()

    async def record_created(self, entry: Entry) -> None:
        assert entry.core
        entry.id = self._log.next_number()
        header = encode_header(header_of(entry.core))
        await self._record_base(Kind.CREATED, entry, header, frees_space=False)

    async def record_imported(self, entry: Entry) -> None:
        entry.id = self._log.next_number()
        base = await self._write_snapshot(entry, frees_space=False)
        await self._record_base(Kind.STORED, entry, base, frees_space=False)

    async def record_names(self, entries: Mapping[str, Entry | None]) -> None:
        payload = encode_names({name: each.id if each else 0 for name, each in entries.items()})
        is_drop = not any(entries.values())
        await self._propose(entries, Kind.NAMED, 0, payload, self._follow, frees_space=is_drop)

    async def record_cleared(self, entry: Entry, present_number: int) -> None:
        """The empty filter becomes its base, so its snapshot and its records are not needed."""
        assert entry.core
        header = encode_header(header_after_clear(entry.core, present_number))
        await self._record_base(Kind.CREATED, entry, header, frees_space=True)

    async def record_shrunk(self, entry: Entry, change: Shrunk) -> None:
        def note(record: Record) -> None:
            entry.changed = record.number

        if not (entry.unsaved or self._log.lacks_layers_of(entry.id)):
            kind, payload = encode_change(change)
            try:
                await self._propose([entry.name], kind, entry.id, payload, note, frees_space=True)
                return
            except StorageError:
                if not self._log.lacks_layers_of(entry.id):
                    raise
        # The log does not know the layers that it would shrink, so only a snapshot will do.
        self._log.check(frees_space=True)
        await self._require_room(partial(self._reserve.require_loan, filter_charge(change.plans)))
        self._unapplied.add(entry.name)
        entry.unsaved = True

    async def record_traits(self, entry: Entry, traits: Traits) -> None:
        payload, then = encode_traits(traits), self._checkpoints.follow
        # A clear begins by taking the mark away. Lifetimes can be set without end.
        frees_space = entry.traits.complete > traits.complete or (
            traits.expires_at != entry.traits.expires_at and self._reserve.is_nearly_whole
        )
        await self._propose([entry.name], Kind.TRAITS, entry.id, payload, then, frees_space)
        self._maintenance.start_if_due()

    def applied(self, *names: str) -> None:
        self._unapplied.difference_update(names)

    def require_applied(self, name: str) -> None:
        if name in self._unapplied:
            self._log.halt("a change was interrupted")
            self._log.check()

    async def _propose(
        self,
        names: Iterable[str],
        kind: Kind,
        filter_id: int,
        payload: bytes,
        then: Callable[[Record], None],
        frees_space: bool,
    ) -> None:
        for name in names:
            self.require_applied(name)
        self._unapplied.update(names)
        try:
            await self._log.propose(kind, filter_id, payload, then, frees_space)
        except StorageError:
            if not self._log.halted:  # the record was withdrawn
                self._unapplied.difference_update(names)
            raise

    async def _require_room(self, check: Callable[[], object]) -> None:
        try:
            await in_thread(check)
        except OSError as error:
            raise StorageError(
                f"the filter cannot be written to {self._directory.path} ({cause_of(error)}), so "
                "it was not changed"
            ) from None

    async def _write_snapshot(self, entry: Entry, frees_space: bool) -> Base:
        assert entry.core
        self._log.check(frees_space)
        number = self._log.next_number()
        path = self._directory.snapshot_path(entry.id, number)
        try:
            export = Export(entry.core)
            async with self._reserve.lending(export.size_bytes) if frees_space else nullcontext():
                base = Base(number, await write_snapshot(path, export))
            await in_thread(sync_path, path.parent)
        except OSError as error:
            remove_later([path])
            raise StorageError(f"{path} cannot be written ({cause_of(error)})") from None
        return base

    async def _record_base(
        self, kind: Kind, entry: Entry, base: Base | bytes, frees_space: bool
    ) -> None:
        """Log that the filter starts anew from a snapshot, or from the header of an empty one."""

        def note(record: Record) -> None:
            self._adopt(entry)
            self._follow(record)

        payload = encode_names({entry.name: entry.id})
        payload += encode_stored(base) if isinstance(base, Base) else base
        try:
            await self._propose([entry.name], kind, entry.id, payload, note, frees_space)
        except StorageError:
            if isinstance(base, Base) and not self._log.halted:  # the record was withdrawn
                remove_later([self._directory.snapshot_path(entry.id, base.number)])
            raise
        entry.unsaved = False

    def _follow(self, record: Record) -> None:
        self._checkpoints.follow(record)
        self._maintenance.note_freed()
        self._maintenance.start_if_due()

    async def _save_to_free_space(self, entry: Entry) -> None:
        name = entry.name
        async with self._locks.hold(name):
            if entry.name == name and entry.id in self._entries:
                self.require_applied(name)
                await self.save(entry, frees_space=True)

    def _adopt(self, entry: Entry) -> None:
        self._entries[entry.id] = entry
        if entry.core:
            entry.core.journal = partial(self._journal, entry)

    def _journal(self, entry: Entry, change: Change) -> None:
        kind, payload = encode_change(change)
        entry.changed = self._log.append(kind, entry.id, payload).number

    def _adopt_recovered(self, survey: Survey, recovery: Recovery) -> None:
        for name, filter_id in survey.catalogue.ids.items():
            core, damage = recovery.cores.get(filter_id), survey.catalogue.bases[filter_id].damage
            traits, changed = survey.catalogue.traits.get(filter_id, PLAIN), recovery.changed
            self._adopt(Entry(name, core, damage, traits, filter_id, changed.get(filter_id, 0)))
            if damage:
                _log.error("filter %r is damaged and answers only errors: %s", name, damage)

    def _make_room_for_repairs(self, survey: Survey) -> None:
        """The disk may be full as well. Leaving a damaged log behind takes a checkpoint."""
        needed_bytes = 2 * len(survey.found_manifest.data)
        if survey.damage:
            stale = (each for each in self._entries.values() if is_stale(each, survey.catalogue))
            needed_bytes += sum(each.core.charged_bytes for each in stale if each.core)
        try:
            self._reserve.release(self._reserve.require_loan(needed_bytes))
        except OSError:
            if survey.damage:
                raise Error(
                    f"setting the damaged filters aside needs {format_size(needed_bytes)} of free "
                    f"space in {self._directory.path}: make room, or move it to a larger disk"
                ) from None

    async def _resume(self, survey: Survey) -> None:
        """Put the directory in order, and start the log and its upkeep."""
        directory, catalogue = self._directory, survey.catalogue
        self._reserve = reserve = Reserve(directory.reserve_path)
        if survey.damage or survey.found_manifest.outdated:
            self._make_room_for_repairs(survey)
        damaged_snapshots = keep_damaged_files(survey)
        segment, end = survey.last_segment, survey.end
        if survey.damage:  # the old log stays as it is until the manifest has left it behind
            serial = max([segment.serial, survey.synced[0], *directory.segments()]) + 1
            segment, end = segment._replace(serial=serial), 0
        else:
            repair_directory(survey)

        appender = Appender(directory, segment, end, reserve.size_bytes)
        sync_always = self._fsync == "always"
        self._log = log = Log(appender, reserve, survey.last_number, sync_always, catalogue.needs)
        log.weight = survey.log_weight
        self._checkpoints = checkpoints = Checkpoints(
            directory, log, catalogue, self._entries, self._locks, self.require_applied
        )
        if survey.damage:
            await checkpoints.take(new_segment=False)
        remove(damaged_snapshots)
        reserve.try_refill()
        reclaimer = Reclaimer(directory, log, reserve, checkpoints, self._save_to_free_space)
        self._maintenance = Maintenance(
            directory, log, reserve, checkpoints, reclaimer, self._snapshot_after_bytes
        )
        self._is_open = True
