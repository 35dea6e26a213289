"""Defines what the catalogue holds, and how each command changes it. Nothing here does I/O.

Every node applies the same commands at the same times, and so agrees on three things.

- It knows which filters there are, under which names.
- It knows how much memory each filter may take in each shard. A command that needs more carries
  the `allowance`: what the node with the least memory can give one shard. So the reservations fit
  every node, whichever shards it holds and whoever wrote their snapshots.
- It knows how far each shard's log had come when an insert was last acknowledged.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import orjson

from vsbbf.cluster.catalogue_entry import (
    CatalogueEntry,
    Json,
    decode_entry,
    encode_entry,
    new_entry,
)
from vsbbf.cluster.replication.position import Position
from vsbbf.errors import (
    ClusterUnavailableError,
    Error,
    FilterChangedError,
    FilterExistsError,
    OverBudgetError,
)
from vsbbf.filter.sizing.plan import MAX_LAYERS
from vsbbf.filter.stats import check_can_mark_complete
from vsbbf.store.names import name_taken, not_found, too_many
from vsbbf.units import format_size

PENDING_SECONDS = 60
"""A filter that is being imported is dropped if its sender is silent for this long."""


class LogMark(NamedTuple):
    """Says that a shard's log has reached a position."""

    epoch: int = 0
    """This counts how often that log had been lost and begun anew."""
    position: Position = Position()


class ClusterCatalogue:
    """Maps names to filters. Its methods `_do_VERB` are the commands."""

    def __init__(self, shard_count: int) -> None:
        self.entries: dict[int, CatalogueEntry] = {}
        self.sorted_names: list[str] = []
        self.reserved_bytes = 0
        """This is the sum of the entries' reservations, which is for one shard."""
        self.marks = [LogMark()] * shard_count
        self.starts = [Position()] * shard_count
        """Each shard's log begins after this position."""
        self.format = 1
        self.revision = 0
        """This is the sequence of the last change."""
        self.time = 0.0
        """This is the latest of the log's times. Replicas go by it, and so agree."""
        self.watchers: list[Callable[[Iterable[int]], None]] = []
        """Each watcher is called at once with the ids of the entries that have changed."""
        self._ids: dict[str, int] = {}
        self._next_expiry = math.inf

    def find(self, name: str) -> CatalogueEntry | None:
        return self.entries.get(self._ids.get(name, 0))

    def entry(self, name: str) -> CatalogueEntry:
        if entry := self.find(name):
            return entry
        raise not_found(name)

    def is_gone(self, filter_id: int, incarnation: int) -> bool:
        """Return whether a filter is known to have been dropped, or cleared since."""
        entry = self.entries.get(filter_id)
        return entry.incarnation > incarnation if entry else filter_id <= self.revision

    def covers(self, shard: int, mark: LogMark) -> bool:
        """Return whether every query from now on waits for this mark."""
        epoch, position = self.marks[shard]
        return (
            epoch == mark.epoch
            and position.sequence >= mark.position.sequence
            and not position.contradicts(mark.position)
        )

    def apply_mark(self, shard: int, mark: LogMark) -> None:
        epoch, position = self.marks[shard]
        if epoch == mark.epoch and position < mark.position and position.time <= mark.position.time:
            self.marks[shard] = mark

    def apply_command(self, command: bytes, sequence: int) -> object:
        """Return the command's result, or the error that refuses it."""
        deadline, verb, *arguments = orjson.loads(command)
        if self.time > deadline:
            return ClusterUnavailableError("the change took too long, and was not made")
        self.revision = sequence
        try:
            return getattr(self, f"_do_{verb}")(*arguments)
        except Error as error:
            return error

    def advance_to(self, position: Position) -> None:
        """Let the log's time move on, and drop what has expired by then."""
        self.time = position.time
        if self.time >= self._next_expiry:
            times = {
                filter_id: each.expires_at
                for filter_id, each in self.entries.items()
                if each.expires_at
            }
            self._next_expiry = min(
                (at for at in times.values() if at > self.time), default=math.inf
            )
            if expired := [filter_id for filter_id, at in times.items() if at <= self.time]:
                self.revision = position.sequence
                self._change(dict.fromkeys(expired))

    def encode_entries(self) -> bytes:
        return orjson.dumps([self.revision, [*map(encode_entry, self.entries.values())]])

    def encode_facts(self) -> Json:
        """Return what a snapshot needs beside the entries."""
        logs = [
            [mark.epoch, *mark.position, *start]
            for mark, start in zip(self.marks, self.starts, strict=True)
        ]
        return {"format": self.format, "logs": logs}

    def restore(self, entries: bytes | bytearray | None, facts: Json | None, time: float) -> None:
        """Take the state from a snapshot. One of the first format has no facts."""
        state: Any = orjson.loads(entries) if entries else [0, []]
        logs = facts["logs"] if facts else [[0] * 5] * len(self.marks)
        self.marks = [LogMark(log[0], Position(*log[1:3])) for log in logs]
        self.starts = [Position(*log[3:]) for log in logs]
        self.revision, self.time, self.format = state[0], time, facts["format"] if facts else 1
        changes: dict[int, CatalogueEntry | None] = dict.fromkeys(self.entries)
        # An exception may have left these out of step with each other.
        self.entries, self._ids, self.sorted_names, self.reserved_bytes = {}, {}, [], 0
        self._change(changes | {each["id"]: decode_entry(each) for each in state[1]})

    def _change(self, changes: dict[int, CatalogueEntry | None]) -> None:
        for filter_id in changes:
            if old := self.entries.pop(filter_id, None):
                self.reserved_bytes -= old.reserved_bytes
                if old.name:
                    del self._ids[old.name]
                    del self.sorted_names[bisect_left(self.sorted_names, old.name)]
        for entry in filter(None, changes.values()):
            self.entries[entry.id] = entry
            self.reserved_bytes += entry.reserved_bytes
            self._next_expiry = min(self._next_expiry, entry.expires_at or math.inf)
            if entry.name:
                self._ids[entry.name] = entry.id
                insort(self.sorted_names, entry.name)
        for watcher in self.watchers:
            watcher(changes)

    def _named(self, entry: CatalogueEntry, name: str) -> CatalogueEntry:
        return replace(entry, name=name, named_at=self.revision, complete=False)

    def _pending(self, filter_id: int) -> CatalogueEntry:
        if (entry := self.entries.get(filter_id)) is None:
            raise ClusterUnavailableError("creating the filter took too long")
        return entry

    def _require_slot(self, max_filters: int) -> None:
        if len(self.entries) >= max_filters:
            raise too_many(max_filters)

    def _require_room(self, needed_bytes: int, allowance: int) -> None:
        if needed_bytes > (free_bytes := max(allowance - self.reserved_bytes, 0)):
            raise OverBudgetError(
                f"each shard needs {format_size(needed_bytes)} for this with its bookkeeping, and "
                f"has {format_size(free_bytes)} free of {format_size(allowance)}",
                needed_bytes=needed_bytes,
                free_bytes=free_bytes,
            )

    def _do_upgrade(self, new_format: int) -> None:
        """A node of the first format stops at this command, since it does not know it."""
        self.format = max(self.format, new_format)

    def _do_create(
        self, name: str, whole: Json, shard: Json, cost_bytes: int, max_filters: int, allowance: int
    ) -> bool:
        """Return False if the name is taken."""
        if self.find(name):
            return False
        self._require_slot(max_filters)
        self._require_room(cost_bytes, allowance)
        entry = new_entry(self.revision, whole, shard, cost_bytes)
        self._change({entry.id: self._named(entry, name)})
        return True

    def _do_begin_import(
        self, whole: Json, shard: Json, cost_bytes: int, empty_header: str | None
    ) -> int:
        """Add a filter that has no name and no memory yet, and return its id."""
        entry = replace(
            new_entry(self.revision, whole, shard, cost_bytes),
            expires_at=self.time + PENDING_SECONDS,
            reserved_bytes=0,
            empty_header=empty_header,
            is_imported=True,
        )
        self._change({entry.id: entry})
        return entry.id

    def _do_continue_import(self, filter_id: int, cost_bytes: int, allowance: int) -> None:
        """Keep such a filter for longer, and make sure of this much memory for it."""
        entry = self._pending(filter_id)
        more_bytes = max(cost_bytes - entry.reserved_bytes, 0)
        self._require_room(more_bytes, allowance)
        expires_at, reserved_bytes = self.time + PENDING_SECONDS, entry.reserved_bytes + more_bytes
        self._change(
            {filter_id: replace(entry, expires_at=expires_at, reserved_bytes=reserved_bytes)}
        )

    def _do_finish_import(
        self, filter_id: int, name: str, may_replace: bool, max_filters: int
    ) -> bool:
        """Give such a filter its name, and return whether that was free."""
        entry, replaced = self._pending(filter_id), self.find(name)
        if replaced and not may_replace:
            raise name_taken(name)
        if not replaced and len(self.sorted_names) >= max_filters:
            raise too_many(max_filters)
        named = replace(self._named(entry, name), expires_at=None)
        self._change({(replaced or entry).id: None} | {filter_id: named})
        return not replaced

    def _do_grow(
        self, filter_id: int, incarnation: int, cost_bytes: int, allowance: int | None
    ) -> None:
        """Let each part cost this much, or as much as there is room for.

        Without an allowance, this records what a part of the first format costs already.
        """
        entry = self.entries.get(filter_id)
        if not entry or entry.incarnation != incarnation or cost_bytes <= entry.reserved_bytes:
            return
        cuts = entry.cuts
        if allowance is not None:
            most_bytes = entry.reserved_bytes + max(allowance - self.reserved_bytes, 0)
            if cost_bytes > most_bytes:
                cost_bytes, cuts = most_bytes, (*sorted({*cuts, most_bytes}),)[-MAX_LAYERS:]
        self._change({filter_id: replace(entry, reserved_bytes=cost_bytes, cuts=cuts)})

    def _do_restart_log(self, shard: int, epoch: int, sequence: int, time: float) -> None:
        """Give up a shard's lost keys, and have its log begin anew after this position."""
        if epoch == self.marks[shard].epoch:
            self.starts[shard] = start = Position(sequence, time)
            self.marks[shard] = LogMark(epoch + 1, start)
            self._change(
                {
                    each.id: _with_lost_shard(each, shard) if each.name else None
                    for each in self.entries.values()
                }
            )

    def _do_begin(self, whole: Json, shard: Json, max_filters: int) -> int:
        """The first format creates a filter with this command and the next."""
        self._require_slot(max_filters)
        entry = new_entry(self.revision, whole, shard)
        self._change({entry.id: replace(entry, expires_at=self.time + PENDING_SECONDS)})
        return entry.id

    def _do_name(self, filter_id: int, name: str) -> None:
        entry = self._pending(filter_id)
        if self.find(name):
            self._change({filter_id: None})
            raise FilterExistsError(name)
        self._change({filter_id: replace(self._named(entry, name), expires_at=None)})

    def _do_abandon(self, filter_id: int) -> None:
        if filter_id in self.entries and not self.entries[filter_id].name:
            self._change({filter_id: None})

    def _do_drop(self, name: str) -> None:
        self._change({self.entry(name).id: None})

    def _do_clear(self, name: str) -> None:
        old = self.entry(name)
        cleared = replace(
            old,
            incarnation=old.incarnation + 1,
            complete=False,
            reserved_bytes=old.empty_bytes,
            cuts=(),
            is_imported=False,
            lost_shards=(),
        )
        self._change({old.id: cleared})

    def _do_swap(self, name: str, other: str) -> None:
        ours, theirs = self.entry(name), self.entry(other)
        self._change({ours.id: self._named(ours, other), theirs.id: self._named(theirs, name)})

    def _do_rename(self, name: str, to: str) -> None:
        moved, replaced = self.entry(name), self.find(to)
        self._change({(replaced or moved).id: None} | {moved.id: self._named(moved, to)})

    def _do_rename_if_free(self, name: str, to: str) -> None:
        self.entry(name)
        if self.find(to):
            raise name_taken(to)
        self._do_rename(name, to)

    def _do_expire(
        self, name: str, seconds: float | None, filter_id: int, seen: float | None
    ) -> None:
        """Set a lifetime, if the filter and its expiry are still those that the sender saw."""
        old = self.entry(name)
        if (old.id, old.expires_at) != (filter_id, seen):
            raise FilterChangedError("the filter's lifetime was changed meanwhile")
        is_over = seconds is not None and seconds <= 0
        new = replace(old, expires_at=seconds and self.time + seconds)
        self._change({old.id: None if is_over else new})

    def _do_mark(self, name: str, epoch: str) -> None:
        old = self.entry(name)
        check_can_mark_complete(old.whole.window, epoch, old.epoch)
        self._change({old.id: replace(old, complete=True)})


def _with_lost_shard(entry: CatalogueEntry, shard: int) -> CatalogueEntry:
    return replace(entry, lost_shards=(*sorted({*entry.lost_shards, shard}),), complete=False)
