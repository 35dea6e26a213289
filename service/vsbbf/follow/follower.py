"""Follows one store: it tracks the writes, scans the keys, and knows when that is not enough."""

import asyncio
import logging
from collections.abc import Awaitable
from contextlib import closing
from urllib.parse import quote_from_bytes

from vsbbf.errors import Error, OverBudgetError, quote
from vsbbf.filter.core import Core
from vsbbf.follow.connection import SourceConnection, SourceError, SourceRefusedError
from vsbbf.follow.double_buffer import MIN_CAPACITY, DoubleBuffer
from vsbbf.follow.fences import MAX_LAG_SECONDS, Fences
from vsbbf.follow.scanning import estimate_key_counts, scan
from vsbbf.follow.source import Source
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock, steady_time
from vsbbf.scheduling.waiting import wait_at_most
from vsbbf.store.mirror import Doubt, FollowStats

_FIRST_RETRY_SECONDS = 0.05
_LAST_RETRY_SECONDS = 5.0
_REVIEW_SECONDS = 1.0
_REST_FACTOR = 4
"""After a scan, the store rests this many times as long before one that nobody asked for."""

_DETAILS: dict[Doubt | None, str] = {
    "scanning": "the store's keys are being read",
    "silent": f"the store has not answered for over {MAX_LAG_SECONDS:g} second",
    "replica_cut_off": "the store is a replica that has lost its primary",
}

_logger = logging.getLogger("vsbbf")


class Follower:
    """This is the store's `Mirror` for one --follow flag."""

    _buffers: DoubleBuffer

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self.prefix = quote_from_bytes(source.prefix, safe=":/")
        self._source = source
        self._fences: Fences | None = None
        """This is set only while writes are being tracked."""
        self._failure: Error | None = None
        self._tried = asyncio.Event()
        self._rebuild_wanted = asyncio.Event()
        self._is_scanning = False
        self._progress, self._scanned_keys, self._scans = 0.0, 0, 0

    @property
    def core(self) -> Core:
        return self._buffers.serving

    async def start(self, budget: Budget, clock: Clock) -> None:
        """Start following. A store that is down may come up later, but a refusal is an error."""
        self._buffers = DoubleBuffer(budget, clock, self._source.error_rate)
        self._task = asyncio.create_task(self._run())
        await self._tried.wait()
        if isinstance(self._failure, SourceRefusedError):
            await self.close()
            raise Error(f"{quote(self.name)} cannot follow {self._source.shown}: {self._failure}")

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    def doubt(self) -> Doubt | None:
        fences = self._fences
        if fences is None:
            return "refused" if isinstance(self._failure, SourceRefusedError) else "connecting"
        if fences.passed_at is None or steady_time() - fences.passed_at > MAX_LAG_SECONDS:
            return "silent"
        if not self._buffers.is_complete:
            return "scanning"
        return "replica_cut_off" if fences.is_cut_off else None

    async def fence(self) -> Doubt | None:
        if self._fences and not self.doubt() and not await self._fences.pass_one(MAX_LAG_SECONDS):
            return self.doubt() or "silent"
        return self.doubt()

    def rebuild(self) -> None:
        self._rebuild_wanted.set()

    def stats(self) -> FollowStats:
        doubt, passed_at = self.doubt(), self._fences and self._fences.passed_at
        return FollowStats(
            source=self._source.shown,
            prefix=self.prefix,
            state="syncing" if doubt else "live",
            reason=doubt,
            detail=doubt and _DETAILS.get(doubt, str(self._failure or "the connection was lost")),
            progress=self._progress,
            scanned_keys=self._scanned_keys,
            lag_seconds=steady_time() - passed_at if passed_at else None,
            rebuilding=self._is_scanning or self._rebuild_wanted.is_set(),
            scans=self._scans,
        )

    async def _run(self) -> None:
        delay = _FIRST_RETRY_SECONDS
        while True:
            scans, known = self._scans, str(self._failure)
            try:
                await self._follow()
            except* (SourceError, OverBudgetError) as group:
                self._failure = _first_of(group)
            except* Exception:
                _logger.exception("following %r failed", self.name)
                self._failure = SourceError("following failed: the server's log has the cause")
            if isinstance(self._failure, OverBudgetError):
                self._failure = SourceRefusedError(
                    f"its filter does not fit the budget: {self._failure}"
                )
            fatal = isinstance(self._failure, SourceRefusedError) and not self._tried.is_set()
            if not fatal and (str(self._failure) != known or self._scans > scans):
                _logger.warning(
                    "filter %r is not in step with its store: %s", self.name, self._failure
                )
            self._tried.set()
            await self._buffers.abandon()
            delay = (
                _FIRST_RETRY_SECONDS if self._scans > scans else min(2 * delay, _LAST_RETRY_SECONDS)
            )
            await asyncio.sleep(delay)

    async def _follow(self) -> None:
        """Follow the store over one connection, until that fails."""
        with closing(await SourceConnection.connect(self._source)) as connection:
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._doubt_when_ended(connection.listen(self._written)))
                    await connection.track()
                    # If the store refuses to be scanned, this finds out at the start.
                    await connection.call("SCAN", 0, "COUNT", 1)
                    fences = Fences(connection)
                    tasks.create_task(self._doubt_when_ended(fences.run()))
                    if await fences.pass_one():
                        self._fences = fences
                        self._tried.set()
                        await self._keep_building(connection, fences)
            finally:
                self._fences, self._is_scanning, self._progress = None, False, 0.0

    async def _doubt_when_ended(self, work: Awaitable[None]) -> None:
        """Run work that trust depends on. Doubt begins in the very step in which it ends."""
        try:
            await work
        finally:
            self._fences = None

    async def _written(self, keys: list[bytes] | None) -> None:
        if keys is None:
            raise SourceError("it was flushed or reloaded")
        await self._buffers.add(keys)

    async def _keep_building(self, connection: SourceConnection, fences: Fences) -> None:
        while True:
            started = steady_time()
            all_keys = await self._build(connection, fences)
            if self._scans == 1 or self._failure:
                _logger.info("filter %r is in step with %s", self.name, self._source.shown)
            self._failure = None
            rested_at = steady_time() + _REST_FACTOR * (steady_time() - started)
            await self._wait_until_stale(connection, all_keys, rested_at)

    async def _build(self, connection: SourceConnection, fences: Fences) -> int:
        """Scan the store into a new copy, and return how many keys the store has in all."""
        self._rebuild_wanted.clear()
        self._is_scanning, self._progress, self._scanned_keys = True, 0.0, 0
        counts = await estimate_key_counts(connection, self._source.prefix)
        async with self._buffers.building(counts.our_keys):
            async for keys, progress in scan(connection, self._source.prefix):
                self._progress = progress
                await self._buffers.add(keys, scanned=True)
                self._scanned_keys += len(keys)
            # A key that the scan missed because it was written meanwhile has been reported by then.
            if not await fences.pass_one():
                raise SourceError("the connection was lost")
        self._is_scanning, self._scans = False, self._scans + 1
        return max(counts.all_keys, self._scanned_keys)

    async def _wait_until_stale(
        self, connection: SourceConnection, all_keys: int, rested_at: float
    ) -> None:
        """Wait until a rebuild is due. Keys that are gone from the store still fill the filter."""
        buffers, built = self._buffers, self._buffers.count
        while not self._rebuild_wanted.is_set():
            await wait_at_most(_REVIEW_SECONDS, self._rebuild_wanted)
            if steady_time() < rested_at:
                continue
            if buffers.has_outgrown_its_plan and buffers.count > built * 1.25:
                return
            all_keys = max(all_keys, left := await connection.call("DBSIZE"))
            if left < all_keys / 2 and buffers.count > MIN_CAPACITY / 10:
                return


def _first_of(group: BaseExceptionGroup[Error]) -> Error:
    first = group.exceptions[0]
    return _first_of(first) if isinstance(first, BaseExceptionGroup) else first
