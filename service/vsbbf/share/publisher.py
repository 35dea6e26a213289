"""Publishes filters to the readers of --share-dir, and revokes that before it stops being true.

A reader asks for a filter's layout, maps its files, and from then on probes the bits by itself.
After each query it looks at the control file, which only this module writes:

- The filter's slot must still hold its sequence number. The filter's `layout_signal` is called
  before its layers, its name or its complete mark change, and that empties the slot.
- The slot's deadline must be ahead. That is the window's next rotation or, for a followed filter,
  the time at which it would trail its store too far.
- The lease must be ahead. A frozen or killed server stops renewing it, and a new one waits it out.
"""

import asyncio
import itertools
import mmap
import time
from base64 import b64encode
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from vsbbf import kernel
from vsbbf.errors import NotSharedError
from vsbbf.filter.core import Core
from vsbbf.memory.share_directory import MAX_FILES, ShareDirectory
from vsbbf.scheduling.steps import finish
from vsbbf.scheduling.waiting import repeat
from vsbbf.share.layout import (
    CLOCK_ERROR_SECONDS,
    EXACT_VERSION,
    FIRST_SLOT_WORD,
    LEASE_SECONDS,
    LEASE_WORD,
    MAGIC,
    SLOT_WORDS,
    VERSION,
    SharedLayer,
    SharedLayout,
)
from vsbbf.store.entry import Entry
from vsbbf.store.store import Store

CONTROL_BYTES = 8 * (FIRST_SLOT_WORD + SLOT_WORDS * MAX_FILES)
"""There is a slot for every filter, since each has a file."""

_RENEW_SECONDS = LEASE_SECONDS / 5
_NEVER = 2**63 - 1


class _Standing(NamedTuple):
    """This is the part of a layout that can change without the filter's signal."""

    core: Core
    generation_number: int
    doubt: str | None
    doubt_if_complete: str | None
    store_id: str | None


@dataclass(frozen=True, slots=True)
class _Publication:
    """This is a layout that readers may be relying on."""

    standing: _Standing
    layout: SharedLayout


class Publisher:
    """Hands out the layouts of one store's filters."""

    def __init__(self, store: Store, directory: ShareDirectory) -> None:
        self._store = store
        mapping = mmap.mmap(-1, CONTROL_BYTES, mmap.MAP_PRIVATE)
        self._control_file = directory.place(mapping, 0, CONTROL_BYTES, "control")
        finish(directory.allocate(self._control_file, CONTROL_BYTES))
        self._control = memoryview(mapping)
        self._control[: len(MAGIC)] = MAGIC
        self._published: dict[Entry, _Publication] = {}
        self._followed: set[Entry] = set()
        self._new_slots = itertools.count(FIRST_SLOT_WORD, SLOT_WORDS)
        self._free_slots: list[int] = []
        self._sequences = itertools.count(1)
        self._renewing: asyncio.Task[None] | None = None
        self._is_closed = False

    def layout(self, name: str) -> SharedLayout:
        """Return where the filter's bits lie now, and keep readers told whether they still do."""
        if self._is_closed:
            raise NotSharedError("the server is stopping, and no longer shares its filters")
        entry = self._store.entry(name)
        self._review(entry)
        publication = self._published.get(entry) or self._publish(entry)
        self._renew_lease()
        if self._renewing is None:  # A server that nobody has attached to can sleep.
            self._renewing = asyncio.create_task(repeat(self._wait_and_renew, "sharing filters"))
        return replace(publication.layout, clock_microseconds=_time_in(0))

    def close(self) -> None:
        """End the lease. This must come before another server can take this one's address."""
        self._is_closed = True
        if self._renewing:
            self._renewing.cancel()
        kernel.publish_word(self._control, LEASE_WORD, 0)

    def _publish(self, entry: Entry) -> _Publication:
        standing = _standing_of(entry)
        # The largest layer settles the most keys, so it comes first.
        layers = [layer for each in standing.core.live() for layer in reversed(each.layers)]
        layout = SharedLayout(
            layers=[
                SharedLayer(file=file, size_bytes=size, table=b64encode(table).decode())
                for file, size, table in (layer.location() for layer in layers)
            ],
            version=EXACT_VERSION if standing.core.plan.exact else VERSION,
            control_file=self._control_file,
            slot_word=self._free_slots.pop() if self._free_slots else next(self._new_slots),
            sequence=next(self._sequences),
            clock_microseconds=0,
            doubt=standing.doubt,
            doubt_if_complete=standing.doubt_if_complete,
            prefix=entry.mirror.prefix if entry.mirror else "",
            store_id=standing.store_id,
        )
        standing.core.layout_signal.listener = partial(self._revoke, entry)
        self._published[entry] = publication = _Publication(standing, layout)
        if entry.mirror:
            self._followed.add(entry)
        self._set_deadline(entry, publication)
        kernel.publish_word(self._control, layout.slot_word, layout.sequence)
        return publication

    def _revoke(self, entry: Entry) -> None:
        if publication := self._published.get(entry):
            kernel.publish_word(self._control, publication.layout.slot_word, 0)
            del self._published[entry]
            publication.standing.core.layout_signal.listener = None
            self._free_slots.append(publication.layout.slot_word)

    def _review(self, entry: Entry) -> None:
        """Revoke a filter's layout if it is out of date, and otherwise move its deadline on."""
        if publication := self._published.get(entry):
            if publication.standing == _standing_of(entry):
                self._set_deadline(entry, publication)
            else:
                self._revoke(entry)

    def _set_deadline(self, entry: Entry, publication: _Publication) -> None:
        core, deadline = publication.standing.core, _NEVER
        if entry.mirror and not publication.standing.doubt:
            deadline = _time_in(entry.mirror.seconds_of_trust() - CLOCK_ERROR_SECONDS)
        elif window := core.plan.window:
            next_number = publication.standing.generation_number + 1
            deadline = _time_in(next_number * window.seconds / window.generations - core.clock())
        kernel.publish_word(self._control, publication.layout.slot_word + 1, deadline)

    async def _wait_and_renew(self) -> None:
        await asyncio.sleep(_RENEW_SECONDS)
        for entry in self._followed:
            self._review(entry)
        self._renew_lease()

    def _renew_lease(self) -> None:
        kernel.publish_word(self._control, LEASE_WORD, _time_in(LEASE_SECONDS))


def _standing_of(entry: Entry) -> _Standing:
    core, store_id = entry.require_core(), entry.mirror.store_id if entry.mirror else None
    return _Standing(core, core.current_number(), entry.doubt(False), entry.doubt(True), store_id)


def _time_in(seconds: float) -> int:
    """Return a time from now as the control file has it, in microseconds of the monotonic clock."""
    return min(max(time.monotonic_ns() // 1000 + int(seconds * 1e6), 0), _NEVER)
