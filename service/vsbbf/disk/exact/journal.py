"""Writes an exact filter's records, and makes each change in memory at the right moment.

Added keys are logged and applied in one step. Removals and new bases are applied when the log
reports them written, so one that the disk refuses has not happened.

Whether a key is logged depends on the state in memory. So if a change is cut short between the log
and memory, no later one may be decided. As in store/store.py, a flag is up in between, and whoever
finds it up halts the log.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from vsbbf.disk.exact.storage import ExactStorage
from vsbbf.disk.format.catalogue import FilterBase, encode_exact, encode_names
from vsbbf.disk.format.payloads import encode_change
from vsbbf.disk.format.records import RecordKind, WalRecord
from vsbbf.errors import StorageError
from vsbbf.filter.changes import Inserted
from vsbbf.kernel.buffers import Bytes

T = TypeVar("T")


class ExactJournal:
    """Logs the changes of one filter. `apply` is always given the record's number."""

    def __init__(self, storage: ExactStorage, filter_id: int) -> None:
        self._storage, self._id = storage, filter_id
        self._under_way: set[str] = set()

    def require_writable(self, may_use_reserve: bool = False) -> None:
        """Raise unless the keys may change. The caller must hold the name's lock."""
        self._require_finished("keys")
        self._storage.wal.require_writable(may_use_reserve)

    @contextmanager
    def changing(self, what: str) -> Iterator[None]:
        """Keep a flag up unless the block ends well, or with a record that was withdrawn."""
        self._require_finished(what)
        self._under_way.add(what)
        try:
            yield
        except StorageError:
            if not self._storage.wal.halted:
                self._under_way.discard(what)
            raise
        self._under_way.discard(what)

    def record_added(self, digests: Bytes, apply: Callable[[int], T]) -> T:
        kind, payload = encode_change(Inserted(0, 0, digests))
        with self.changing("keys"):
            return apply(self._storage.wal.append(kind, self._id, payload).number)

    async def record_removed(self, digests: Bytes, apply: Callable[[int], T]) -> T:
        results: list[T] = []
        with self.changing("keys"):
            await self._storage.wal.propose(
                RecordKind.REMOVED,
                self._id,
                bytes(digests),
                lambda record: results.append(apply(record.number)),
                must_sync=False,
            )
        return results[0]

    async def record_base(
        self, base: FilterBase, apply: Callable[[], None], may_use_reserve: bool
    ) -> None:
        storage, payload = self._storage, encode_names({}) + encode_exact(base)

        def on_durable(record: WalRecord) -> None:
            storage.listener.runs_recorded(record)
            apply()

        if storage.is_recovering:
            # A start after damage writes nothing to the new log until its manifest has this base.
            on_durable(WalRecord(RecordKind.EXACT, 0, self._id, payload))
            return
        with self.changing("base"):
            await storage.wal.propose(
                RecordKind.EXACT, self._id, payload, on_durable, may_use_reserve
            )

    def _require_finished(self, what: str) -> None:
        if what in self._under_way:
            self._storage.wal.halt("a change was interrupted")
            self._storage.wal.require_writable()
