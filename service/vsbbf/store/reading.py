"""The store's operations that change nothing. They take no lock."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import fields

from vsbbf import __version__, kernel
from vsbbf.filter.sizing.plan import make_plan
from vsbbf.filter.spec import parse_spec
from vsbbf.filter.stats import Stats, describe
from vsbbf.kernel.buffers import SLICE_DIGEST_BYTES, Bytes, all_flagged
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import Steps
from vsbbf.store.index import NameIndex
from vsbbf.store.mirror import Doubt, Mirror
from vsbbf.store.persistence import Entry, Persistence
from vsbbf.store.results import (
    DEFAULT_OPTIONS,
    FilterStats,
    Preview,
    QueryOptions,
    QueryResult,
    ServerStats,
    preview,
)

_STATS_FIELDS = [field.name for field in fields(Stats)]


class Reading:
    def __init__(
        self,
        budget: Budget,
        persistence: Persistence,
        index: NameIndex,
        clock: Clock,
        mirrors: Sequence[Mirror],
    ) -> None:
        self._budget = budget
        self._persistence = persistence
        self._index = index
        self._clock = clock
        self._mirrors = mirrors
        self._started = time.monotonic()

    def require_ready(self) -> None:
        self._index.require_ready()

    async def plan(self, wanted: Mapping[str, object]) -> Preview:
        self.require_ready()
        plan = make_plan(parse_spec(self._budget.total_bytes, **wanted))
        return preview(plan, self._budget.free_bytes)

    def query_now(self, name: str, digests: Bytes) -> bytearray | None:
        """The answer to a plain query, if it needs no wait and leaves no doubt."""
        entry = self._index.entry(name)
        if len(digests) > SLICE_DIGEST_BYTES or (entry.mirror and entry.mirror.doubt()):
            return None
        return (entry.core or self._index.core(name)).query(digests)

    async def query(
        self, name: str, digests: Bytes, options: QueryOptions = DEFAULT_OPTIONS
    ) -> QueryResult:
        mirror = self._index.entry(name).mirror
        if mirror and (options.fresh or options.if_complete) and (doubt := await mirror.fence()):
            return QueryResult(all_flagged(digests), doubt)
        answer = await run_cooperatively(self._query_slices(name, memoryview(digests), options))
        return answer._replace(prefix=mirror.prefix) if mirror and options.if_complete else answer

    async def stats(self, name: str) -> FilterStats:
        return self._describe(name)

    async def names(self, prefix: str, after: str | None, limit: int) -> list[str]:
        """In order, and damaged filters too."""
        return self._index.names(prefix, after, limit)

    def size_of(self, name: str) -> int:
        entry = self._index.find(name)
        return self._index.core(name).charged_bytes if entry and not entry.damage else 0

    async def ttl(self, name: str) -> float | None:
        return self._ttl(self._index.entry(name))

    async def server_stats(self) -> ServerStats:
        self.require_ready()
        return ServerStats(
            budget_bytes=self._budget.total_bytes,
            used_bytes=self._budget.used_bytes,
            free_bytes=self._budget.free_bytes,
            filters=len(self._index),
            kernel=kernel.NAME,
            version=__version__,
            uptime_seconds=time.monotonic() - self._started,
            damaged_filters=sorted(entry.name for entry in self._index.damaged),
            followed_filters=sorted(mirror.name for mirror in self._mirrors),
            storage=self._persistence.stats(),
            cluster=None,
        )

    def _describe(self, name: str, stats: Stats | None = None) -> FilterStats:
        entry, stats = self._index.entry(name), stats or describe(self._index.core(name), name)
        values = {field: getattr(stats, field) for field in _STATS_FIELDS}
        values |= {"epoch": entry.epoch, "complete": not _doubt(entry, if_complete=True)}
        follow = entry.mirror.stats() if entry.mirror else None
        return FilterStats(**values, ttl_seconds=self._ttl(entry), follow=follow)

    def _ttl(self, entry: Entry) -> float | None:
        expires_at = entry.metadata.expires_at
        return expires_at and max(expires_at - self._clock(), 0)

    def _query_slices(
        self, name: str, digests: memoryview, options: QueryOptions
    ) -> Steps[QueryResult]:
        present = bytearray()
        for start in range(0, len(digests) or 1, SLICE_DIGEST_BYTES):
            if start:
                yield
            # By now the name may have been swapped away from its filter, and that one cleared.
            core = self._index.core(name)
            if doubt := _doubt(self._index.entry(name), options.if_complete):
                return QueryResult(all_flagged(digests), doubt)
            present += core.query(digests[start : start + SLICE_DIGEST_BYTES])
        return QueryResult(present)


def _doubt(entry: Entry, if_complete: bool) -> Doubt | None:
    if entry.mirror:
        return entry.mirror.doubt()
    return "incomplete" if if_complete and not entry.metadata.complete else None
