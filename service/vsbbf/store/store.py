"""The operations on named filters. Protocols only translate to these.

All of it runs on one event loop. A change holds the locks of the names it touches; a query takes
no lock. Inserts and merges only add bits, and are made first and recorded after. Every other change
is recorded first, so that one which the disk refuses has not happened.

An exception between the two steps leaves memory and disk different, and no later request may rest
on the difference. So a flag goes up before the first step and comes down only after the second,
and whoever takes the name's lock next looks at it. No exception handler has to work for this.

- While bits are being added, the filter is `unsaved`. If it stays so, it is stored whole before it
  takes another key.
- From a record until `confirm_applied`, the names count as unapplied. If they stay so,
  writes are refused until a restart has made the change from the log.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import TypeVar

from vsbbf.errors import (
    Error,
    FilterFollowedError,
    FilterFullError,
    IncompatibleFiltersError,
    InvalidRequestError,
    NotReadyError,
    OverBudgetError,
    quote,
)
from vsbbf.filter.core import Core
from vsbbf.filter.format.stream import Export
from vsbbf.filter.merge import merge
from vsbbf.filter.replay import apply
from vsbbf.filter.shrink import plan_shrink
from vsbbf.filter.sizing.plan import Plan, check_fits, make_plan, require_same_plan
from vsbbf.filter.spec import Spec, parse_spec
from vsbbf.filter.stats import check_can_mark_complete, new_epoch
from vsbbf.kernel.buffers import Bytes
from vsbbf.limits import Limits
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock, steady_time
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import Steps
from vsbbf.store.expiry import Expiry
from vsbbf.store.importing import receive_filter
from vsbbf.store.index import NameIndex
from vsbbf.store.mirror import Mirror
from vsbbf.store.names import NameLocks, check_name, name_taken
from vsbbf.store.persistence import Entry, FilterMetadata, Persistence
from vsbbf.store.reading import Reading
from vsbbf.store.results import FilterStats, InsertResult, Lifetimes, summarize_lifetimes

T = TypeVar("T")

_logger = logging.getLogger("vsbbf")


class Store(Reading):
    """Refuses everything as not ready until `open` has finished."""

    def __init__(
        self,
        budget_bytes: int,
        persistence: Persistence | None = None,
        max_filters: int = Limits().max_filters,
        mirrors: Sequence[Mirror] = (),
        clock: Clock = steady_time,
    ) -> None:
        index = NameIndex(max_filters)
        super().__init__(Budget(budget_bytes), persistence or Persistence(), index, clock, mirrors)
        self._locks = NameLocks()
        self._expiry = Expiry(clock, self._expire)

    async def open(self) -> None:
        entries = await self._persistence.open(self._budget, self._clock, self._locks)
        if taken := {each.name for each in entries} & {each.name for each in self._mirrors}:
            raise Error(
                f"{quote(taken.pop())} cannot be followed, since a stored filter has that name: "
                "choose another, or start without --follow and drop it"
            )
        await asyncio.gather(*(each.start(self._budget, self._clock) for each in self._mirrors))
        self._index.fill([*entries, *(Entry(m.name, None, mirror=m) for m in self._mirrors)])
        for entry in entries:
            self._expiry.watch(entry)
        await self._expiry.start()

    async def close(self) -> None:
        await asyncio.gather(*(mirror.close() for mirror in self._mirrors))
        await self._expiry.close()
        await self._persistence.close()

    async def create(self, name: str, wanted: Mapping[str, object]) -> tuple[FilterStats, bool]:
        """The filter's stats, and whether this call made it."""
        spec = parse_spec(self._budget.total_bytes, **wanted)
        plan = make_plan(spec)
        await self._persistence.wait_for_room()
        async with self._hold(check_name(name)):
            if self._index.find(name):
                require_same_plan(name, self._index.core(name).plan, plan)
                return self._describe(name), False
            await self._create(name, spec, plan)
            return self._describe(name), True

    async def insert(self, name: str, digests: Bytes) -> InsertResult:
        result = await self.insert_uncommitted(name, digests)
        # Even if nothing changed: the bits that it found may still be on their way to the disk.
        await self._persistence.commit()
        return result

    async def insert_uncommitted(
        self,
        name: str,
        digests: Bytes,
        if_missing: Mapping[str, object] | None = None,
        until_full: bool = False,
    ) -> InsertResult:
        """Not to be acknowledged before `commit`. `if_missing` is a spec to create the filter by.

        With `until_full`, a filter that rejects takes the keys that fit and flags the others.
        """
        await self._persistence.wait_for_room()
        await self._locks.acquire(name)
        try:
            if (entry := self._index.find(name)) and (entry.metadata.expires_at or entry.mirror):
                self._refuse_if_followed(name)
                await self._drop_if_due(name)
            if if_missing and not self._index.find(name):
                spec = parse_spec(self._budget.total_bytes, **if_missing)
                await self._create(check_name(name), spec, make_plan(spec))
            entry, core = self._index.entry(name), self._index.core(name)
            was_over = core.over_capacity
            steps = core.insert_while_there_is_room(digests) if until_full else core.insert(digests)
            result = InsertResult(await self._add_bits(entry, steps), core.over_capacity)
            entry.unsaved = False  # its journal has logged every bit
        finally:
            self._locks.release(name)
        if result.over_capacity and not was_over:
            reason = " and cannot grow" if core.on_full == "grow" else ""
            _logger.warning("filter %r is over capacity%s: its error rate is rising", name, reason)
        return result

    async def commit(self) -> None:
        await self._persistence.commit()

    async def set_ttl(
        self,
        name: str,
        seconds: float | None,
        only_if: Callable[[float | None], bool] = lambda _: True,
    ) -> bool:
        """None keeps the filter for good, and 0 drops it. `only_if` is given the present value."""
        async with self._hold(name):
            entry = self._index.entry(name)
            if not only_if(self._ttl(entry)):
                return False
            if seconds is not None and seconds <= 0:
                await self._rename({name: None})
            else:
                expires_at = seconds and self._clock() + seconds
                await self._set_metadata(entry, entry.metadata._replace(expires_at=expires_at))
            return True

    def lifetimes(self) -> Lifetimes:
        return summarize_lifetimes(self._expiry.times(), self._clock())

    async def mark_complete(self, name: str, epoch: str) -> FilterStats:
        async with self._hold(name):
            entry = self._index.entry(name)
            check_can_mark_complete(self._index.core(name).plan.window, epoch, entry.epoch)
            await self._set_metadata(entry, entry.metadata._replace(complete=True))
            return self._describe(name)

    async def rebuild(self, name: str) -> FilterStats:
        """Only begins it."""
        if (mirror := self._index.entry(name).mirror) is None:
            raise InvalidRequestError(
                f"{quote(name)} follows no store that it could be rebuilt from"
            )
        mirror.rebuild()
        return self._describe(name)

    async def drop(self, name: str) -> None:
        async with self._hold(name):
            self._index.entry(name)
            await self._rename({name: None})

    async def rename(self, name: str, to: str, replace: bool = True) -> None:
        """A filter that has the new name is dropped or, without `replace`, is an error."""
        async with self._hold(name, to):
            entry = self._index.entry(name)
            if not replace and self._index.find(to):
                raise name_taken(to)
            await self._rename({name: None, check_name(to): entry})

    async def clear(self, name: str) -> FilterStats:
        async with self._hold(name):
            entry, core = self._index.entry(name), self._index.core(name)
            await self._unmark(entry)
            present_number = core.present_number()
            await self._persistence.record_cleared(entry, present_number)
            await run_cooperatively(core.clear(present_number))
            self._persistence.confirm_applied(name)
            return self._describe(name)

    async def shrink(
        self, name: str, memory: object = None, error_rate: object = None, dry_run: bool = False
    ) -> FilterStats:
        async with self._hold(name):
            entry, core = self._index.entry(name), self._index.core(name)
            change, predicted = await run_cooperatively(plan_shrink(core, name, memory, error_rate))
            if change is None or dry_run:
                return self._describe(name, predicted)
            await self._persistence.record_shrunk(entry, change)
            await run_cooperatively(apply(core, change))
            self._persistence.confirm_applied(name)
            await self._persistence.save_shrunk(entry)
            return self._describe(name)

    async def merge(self, name: str, sources: Sequence[str]) -> FilterStats:
        if followed := {*sources} & {mirror.name for mirror in self._mirrors} - {name}:
            raise FilterFollowedError(
                f"{quote(followed.pop())} follows a store, and may be rebuilt at any time: "
                "merge an import of its export"
            )
        async with self._hold(name, *sources):
            entry, core = self._index.entry(name), self._index.core(name)
            labelled = [(quote(each), self._index.core(each)) for each in dict.fromkeys(sources)]
            cores = [core, *(source for _, source in labelled)]
            await self._persistence.require_room_to_save(max(each.charged_bytes for each in cores))
            await self._add_bits(entry, merge(core, labelled))
            await self._persistence.save(entry)
            return self._describe(name)

    async def swap(self, name: str, other: str) -> FilterStats:
        async with self._hold(name, other):
            ours, _ = self._index.entry(name), self._index.core(other)
            await self._rename({name: self._index.entry(other), other: ours})
            return self._describe(name)

    async def export(self, name: str) -> Export:
        async with self._locks.hold(name):
            if (mirror := self._index.entry(name).mirror) and (doubt := await mirror.fence()):
                raise NotReadyError(f"{quote(name)} is not in step with its store ({doubt})")
            return Export(self._index.core(name))

    async def import_(
        self,
        name: str,
        read: Callable[[int], Awaitable[Bytes]],
        size_bytes: int | None,
        replace: bool = True,
    ) -> tuple[FilterStats, bool]:
        """Create or replace a filter from its file. The old one serves until that is all in."""
        self._index.require_room(check_name(name))
        self._refuse_if_followed(name)
        core = await receive_filter(read, size_bytes, self._budget, self._clock)
        core.redate()
        entry = Entry(name, core)
        async with self._releasing_unless_named(entry), self._hold(name):
            created = self._index.find(name) is None
            if not (created or replace):
                raise name_taken(name)
            with self._index.room_for(name):
                await self._persistence.record_imported(entry)
            await self._assign({name: entry})
            return self._describe(name), created

    @asynccontextmanager
    async def _hold(self, *names: str) -> AsyncIterator[None]:
        """No change goes to a followed filter, or to one whose time is up."""
        async with self._locks.hold(*names):
            for name in names:
                self._refuse_if_followed(name)
                self._persistence.require_applied(name)
                await self._drop_if_due(name)
            yield

    async def _add_bits(self, entry: Entry, steps: Steps[T]) -> T:
        """Run an insert or a merge, and leave the filter `unsaved` unless it was refused."""
        await self._persistence.before_adding_bits(entry)
        entry.unsaved = True
        try:
            return await run_cooperatively(steps)
        except (FilterFullError, IncompatibleFiltersError, OverBudgetError):  # before any change
            entry.unsaved = False
            raise

    async def _expire(self, name: str) -> None:
        async with self._locks.hold(name):
            await self._drop_if_due(name)

    async def _drop_if_due(self, name: str) -> None:
        if (entry := self._index.find(name)) and self._expiry.is_due(entry):
            await self._rename({name: None})

    async def _create(self, name: str, spec: Spec, plan: Plan) -> None:
        check_fits(spec, plan, self._budget)
        with self._index.room_for(name):
            entry = Entry(
                name, await run_cooperatively(Core.create(plan, self._budget, self._clock))
            )
            async with self._releasing_unless_named(entry):
                await self._persistence.record_created(entry)
                await self._assign({name: entry})

    @asynccontextmanager
    async def _releasing_unless_named(self, entry: Entry) -> AsyncIterator[None]:
        try:
            yield
        except BaseException:
            if entry.core and self._index.find(entry.name) is not entry:
                await run_cooperatively(entry.core.release())
            raise

    async def _rename(self, entries: Mapping[str, Entry | None]) -> None:
        for entry in filter(None, entries.values()):
            await self._unmark(entry)
        await self._persistence.record_names(entries)
        await self._assign(entries)

    async def _assign(self, entries: Mapping[str, Entry | None]) -> None:
        dropped = self._index.assign(entries)
        self._persistence.confirm_applied(*entries)
        for nameless in dropped:
            self._expiry.forget(nameless)
            if nameless.core:
                await run_cooperatively(nameless.core.release())

    async def _set_metadata(self, entry: Entry, metadata: FilterMetadata) -> None:
        if metadata != entry.metadata:
            await self._persistence.record_metadata(entry, metadata)
            entry.metadata = metadata
            self._expiry.watch(entry)
            self._persistence.confirm_applied(entry.name)

    async def _unmark(self, entry: Entry) -> None:
        """Before its name stops standing for the keys that went in under it."""
        await self._set_metadata(entry, entry.metadata._replace(complete=False))
        entry.epoch = new_epoch()

    def _refuse_if_followed(self, name: str) -> None:
        if (entry := self._index.find(name)) and entry.mirror:
            raise FilterFollowedError(
                f"{quote(name)} follows a store, and only that changes it: write to the store"
            )
