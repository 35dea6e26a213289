"""Maps names to filters."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from vsbbf.errors import NotReadyError
from vsbbf.filter.core import Core
from vsbbf.store.entry import Entry
from vsbbf.store.names import names_from, not_found, too_many


class NameIndex:
    """Finds filters by name, lists the names in order, and bounds their number."""

    def __init__(self, max_filters: int) -> None:
        self.damaged: set[Entry] = set()
        self._max_filters = max_filters
        self._entries: dict[str, Entry | None] = {}
        """A name maps to None only while `assign` is removing it."""
        self.get = self._entries.get
        """This is `find` without a call of its own. Until `fill`, it finds nothing."""
        self._sorted_names: list[str] = []
        self._reserved = 0
        self._ready = False

    def __len__(self) -> int:
        return len(self._entries)

    def fill(self, entries: Iterable[Entry]) -> None:
        """Take the recovered filters. Until this is called, no name is known to be free."""
        self._entries.update((entry.name, entry) for entry in entries)
        self._sorted_names = sorted(self._entries)
        self.damaged = {entry for entry in self._entries.values() if entry and entry.damage}
        self._ready = True

    def require_ready(self) -> None:
        if not self._ready:
            raise NotReadyError("the server is loading its filters: try again once /readyz is 200")

    def find(self, name: str) -> Entry | None:
        self.require_ready()
        return self._entries.get(name)

    def entry(self, name: str) -> Entry:
        if entry := self._entries.get(name):
            return entry
        self.require_ready()
        raise not_found(name)

    def core(self, name: str) -> Core:
        return self.entry(name).require_core()

    def note_damage(self, entry: Entry) -> None:
        """List a filter as damaged that was intact at the start."""
        if self._entries.get(entry.name) is entry:
            self.damaged.add(entry)

    def names(self, prefix: str, after: str | None, limit: int) -> list[str]:
        self.require_ready()
        return names_from(self._sorted_names, prefix, after, limit)

    def require_slot(self, name: str) -> None:
        if not self.find(name) and len(self._entries) + self._reserved >= self._max_filters:
            raise too_many(self._max_filters)

    @contextmanager
    def reserve_slot(self, name: str) -> Iterator[None]:
        """Count a filter against the limit while it waits for its name."""
        self.require_slot(name)
        self._reserved += 1
        try:
            yield
        finally:
            self._reserved -= 1

    def assign(self, entries: Mapping[str, Entry | None]) -> list[Entry]:
        """Give each name its filter, or none, at once. Return the filters left without a name."""
        before = [self._entries.get(name) for name in entries]
        # One step decides all that queries see. An exception cannot leave half of a swap.
        self._entries.update(entries)
        for name, entry in entries.items():
            at = bisect_left(self._sorted_names, name)
            end = at + (self._sorted_names[at : at + 1] == [name])
            self._sorted_names[at:end] = [name] if entry else []
            if entry:
                entry.name = name
            else:
                del self._entries[name]
        nameless = [old for old in before if old and old not in entries.values()]
        self.damaged.difference_update(nameless)
        return nameless
