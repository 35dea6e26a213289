"""Holds a shard's part of every filter, in step with the catalogue, and applies changes to them."""

import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import closing
from functools import partial

from vsbbf.cluster.catalogue import ClusterCatalogue
from vsbbf.cluster.shard.messages import FilterTarget
from vsbbf.cluster.shard.part import FilterPart
from vsbbf.cluster.shard.quota import granted_bytes
from vsbbf.errors import FilterChangedError
from vsbbf.filter.sizing.plan import Growth
from vsbbf.kernel.buffers import Bytes
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.cooperative import Turn
from vsbbf.scheduling.steps import Stepper, Steps, finish

_logger = logging.getLogger("vsbbf")


class ShardParts:
    """Maps filters' ids to this shard's parts of them."""

    def __init__(
        self,
        number: int,
        catalogue: ClusterCatalogue,
        budget: Budget,
        ask_to_grow: Callable[[FilterTarget, int, int], Awaitable[None]],
    ) -> None:
        """`ask_to_grow` is told what a part costs, and what its next layer would."""
        self.by_id: dict[int, FilterPart] = {}
        self.budget = budget
        self.time = 0.0
        """Windows go by this time. It is set before each use of a part."""
        self.must_fit = True
        """While this is set, a layer that the catalogue grants and the budget lacks is an error."""
        self._number, self._catalogue, self._ask_to_grow = number, catalogue, ask_to_grow
        self._question: Callable[[], Awaitable[None]] | None = None
        self._has_warned = False

    def clock(self) -> float:
        return self.time

    def find(self, target: FilterTarget) -> FilterPart | None:
        part = self.by_id.get(target.filter_id)
        return part if part and part.incarnation == target.incarnation else None

    def get(self, target: FilterTarget) -> FilterPart:
        if part := self.find(target):
            return part
        raise FilterChangedError("the filter was cleared or dropped meanwhile")

    def allocate_missing(self, filter_ids: Iterable[int]) -> None:
        """Give each of these filters an empty part, unless it has one or the log is to bring it."""
        for filter_id in filter_ids:
            entry = self._catalogue.entries.get(filter_id)
            if not (entry and entry.name) or filter_id in self.by_id:
                continue
            if not entry.is_imported or self._number in entry.lost_shards:
                self.by_id[filter_id] = FilterPart.empty(entry, self.budget, self.clock)

    def release_gone(self, filter_ids: Iterable[int]) -> bool:
        """Release those of these parts that were dropped or cleared. Return whether any was."""
        gone = [
            filter_id
            for filter_id in filter_ids
            if filter_id in self.by_id
            and self._catalogue.is_gone(filter_id, self.by_id[filter_id].incarnation)
        ]
        self.release(gone)
        return bool(gone)

    def release(self, filter_ids: Iterable[int]) -> None:
        for filter_id in list(filter_ids):
            finish(self.by_id.pop(filter_id).core.release())

    async def insert(
        self, target: FilterTarget, digests: Bytes, time: float, has_quota: bool
    ) -> bytes | None:
        """Return an over-capacity byte and then the flags, or None if the part is gone by then."""
        part, turn = self.get(target), Turn()
        quota = partial(self._quota, target, part) if has_quota else None
        growth = Growth(self.budget, part.core.plan.expansion, quota)
        with closing(part.core.insert(digests, growth)) as steps:
            stepper = Stepper(steps)
            while self.find(target) is part:
                self.time = time
                if not stepper.step():
                    # In a window, a key that is not new may still move to the newest generation.
                    part.is_changed |= 1 in stepper.result or bool(part.core.plan.window)
                    return bytes([part.core.over_capacity]) + stepper.result
                question, self._question = self._question, None
                await (question() if question else turn.pause_if_over())
        return None

    def _quota(self, target: FilterTarget, part: FilterPart, wanted_bytes: int) -> Steps[int]:
        entries, held_bytes = self._catalogue.entries, part.core.charged_bytes
        if granted_bytes(entries[target.filter_id], held_bytes, wanted_bytes) is None:
            self._question = partial(self._ask_to_grow, target, held_bytes, wanted_bytes)
            yield
        size_bytes = granted_bytes(entries[target.filter_id], held_bytes, wanted_bytes) or 0
        if self.must_fit:
            self.budget.require(size_bytes)
        elif size_bytes > self.budget.free_bytes and not self._has_warned:
            self._has_warned = True
            _logger.warning(
                "shard %d has less memory here than on other nodes, so its error rate will rise "
                "sooner: raise --memory",
                self._number,
            )
        return min(size_bytes, self.budget.free_bytes)
