"""Tracks which filters the cluster has. Every node applies the same commands, and so agrees."""

import math
from bisect import bisect_left, insort
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import orjson

from vsbbf.cluster.catalogue_entry import (
    CatalogueEntry,
    Json,
    decode_entry,
    decode_plan,
    encode_entry,
)
from vsbbf.cluster.nats_connection import NatsConnection
from vsbbf.cluster.replica import Replica, Saver
from vsbbf.cluster.snapshots import BlobReader, BlobWriter
from vsbbf.cluster.streams import Stream
from vsbbf.errors import ClusterUnavailableError, Error, FilterChangedError, FilterExistsError
from vsbbf.filter.stats import check_can_mark_complete
from vsbbf.store.names import name_taken, not_found, too_many

COMMAND_SECONDS = 10
"""A command that reaches the log later than this is void: its sender has given up on it."""
PENDING_SECONDS = 60
"""A new filter that has no name after this long is dropped."""


class CatalogueReplica(Replica):
    """This is one node's copy of the catalogue, which maps names to filters."""

    def __init__(
        self, connection: NatsConnection, stream: Stream, snapshots: Stream, snapshot_after: int
    ) -> None:
        super().__init__(connection, stream, snapshots, snapshot_after)
        self.entries: dict[int, CatalogueEntry] = {}
        self.sorted_names: list[str] = []
        self.revision = 0
        """This is the sequence of the last change."""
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

    async def command(self, verb: str, *arguments: object) -> Any:
        """Have every node call `_do_VERB`. Call this just after `catch_up`.

        Verbs and arguments are stored, so they never change.
        """
        result = await self.submit(orjson.dumps([self.time + COMMAND_SECONDS, verb, *arguments]))
        if isinstance(result, Error):
            raise result
        return result

    async def apply(self, change: bytes, sequence: int) -> object:
        deadline, verb, *arguments = orjson.loads(change)
        if self.time > deadline:
            return ClusterUnavailableError("the change took too long, and was not made")
        self.revision = sequence
        try:
            return getattr(self, f"_do_{verb}")(*arguments)
        except Error as error:
            return error

    def advance_time(self, sequence: int) -> None:
        if self.time >= self._next_expiry:
            self.revision = sequence
            times = {
                filter_id: each.expires_at
                for filter_id, each in self.entries.items()
                if each.expires_at
            }
            self._next_expiry = min(
                (at for at in times.values() if at > self.time), default=math.inf
            )
            self._change({filter_id: None for filter_id, at in times.items() if at <= self.time})

    async def load(self, open_blob: Callable[[str], BlobReader] | None) -> None:
        state: Any = orjson.loads(await open_blob("catalogue").read()) if open_blob else [0, []]
        self.revision, entries = state
        changes: dict[int, CatalogueEntry | None] = dict.fromkeys(self.entries)
        # An exception may have left these three out of step with each other.
        self.entries, self._ids, self.sorted_names = {}, {}, []
        self._change(changes | {each["id"]: decode_entry(each) for each in entries})

    def begin_saving(self) -> Saver:
        revision, entries = self.revision, list(self.entries.values())

        async def save(blobs: BlobWriter) -> None:
            await blobs.write(
                "catalogue", [orjson.dumps([revision, [*map(encode_entry, entries)]])]
            )

        return save

    def size_bytes(self) -> int:
        return 512 * len(self.entries)

    def _change(self, changes: dict[int, CatalogueEntry | None]) -> None:
        for filter_id in changes:
            if (old := self.entries.pop(filter_id, None)) and old.name:
                del self._ids[old.name], self.sorted_names[bisect_left(self.sorted_names, old.name)]
        for entry in filter(None, changes.values()):
            self.entries[entry.id] = entry
            self._next_expiry = min(self._next_expiry, entry.expires_at or math.inf)
            if entry.name:
                self._ids[entry.name] = entry.id
                insort(self.sorted_names, entry.name)
        for watcher in self.watchers:
            watcher(changes)

    def _named(self, entry: CatalogueEntry, name: str) -> CatalogueEntry:
        return replace(entry, name=name, named_at=self.revision, complete=False)

    def _do_begin(self, whole: Json, shard: Json, max_filters: int) -> int:
        if len(self.entries) >= max_filters:
            raise too_many(max_filters)
        filter_id, expires_at = self.revision, self.time + PENDING_SECONDS
        self._change(
            {
                filter_id: CatalogueEntry(
                    filter_id, decode_plan(whole), decode_plan(shard), expires_at=expires_at
                )
            }
        )
        return filter_id

    def _do_name(self, filter_id: int, name: str) -> None:
        if filter_id not in self.entries:
            raise ClusterUnavailableError("creating the filter took too long")
        if self.find(name):
            self._change({filter_id: None})
            raise FilterExistsError(name)
        self._change(
            {filter_id: replace(self._named(self.entries[filter_id], name), expires_at=None)}
        )

    def _do_abandon(self, filter_id: int) -> None:
        if filter_id in self.entries and not self.entries[filter_id].name:
            self._change({filter_id: None})

    def _do_drop(self, name: str) -> None:
        self._change({self.entry(name).id: None})

    def _do_clear(self, name: str) -> None:
        old = self.entry(name)
        self._change({old.id: replace(old, incarnation=old.incarnation + 1, complete=False)})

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
