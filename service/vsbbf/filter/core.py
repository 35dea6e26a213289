"""Implements a whole filter over digests. `vsbbf.Filter` and the store both drive it.

A filter promises that a key which was inserted is present until the filter is cleared or the key's
window is over. That holds at every pause. A query asks every live generation, an insert only sets
bits in those, and a shrink can only add false positives. The methods that return steps change the
filter, and the caller must run only one of them at a time.

Without a window there is one generation. With one, time is cut into spans, and each span's keys go
into a generation of its own. The generations form a ring with one slot more than the window spans,
since the newest has only just begun. Nothing runs on a timer: a query skips the generations that
have expired, and the first insert of a new span empties the slot that it needs.

For a single key, kernel/c/single_key.h does what `query` and `insert` do, on the same fields. A
change to those two needs the same change there, and a test compares them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsbbf import kernel
from vsbbf.errors import FilterFullError
from vsbbf.filter.changes import Counted, Journal, LayoutSignal, Renewed
from vsbbf.filter.generation import Generation
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing.plan import Growth, LayerPlan, Plan
from vsbbf.filter.spec import OnFull
from vsbbf.kernel.buffers import DIGEST_BYTES, SLICE_DIGEST_BYTES, Bytes
from vsbbf.memory.budget import FILTER_BOOKKEEPING_BYTES, Budget
from vsbbf.scheduling.clock import Clock, system_clock_behind
from vsbbf.scheduling.steps import SLICE_KEYS, Steps, finish

REFUSED = 2
"""Among an insert's flags, this stands for a key that a full filter did not take."""

_NEVER = -(2**63)
_NEGATE = bytes([1]) + bytes(255)
_REFUSE_ABSENT = bytes([REFUSED]) + bytes(255)


class Core(kernel.CoreStruct):
    """Holds a filter's generations, and routes digests to them. It has no name and no lock."""

    def __init__(self, plan: Plan, budget: Budget, clock: Clock) -> None:
        """Make a filter that has no layers yet."""
        budget.take(FILTER_BOOKKEEPING_BYTES)
        self.plan = plan
        self.budget = budget
        self.window_seconds = plan.window.seconds if plan.window else 0
        self.clock = clock
        self.clock_id, self.clock_epoch = system_clock_behind(clock)
        self._growth = Growth(budget, plan.expansion)
        # A shrink can move these two away from the plan.
        self.error_rate = plan.error_rate
        self.on_full = plan.on_full
        # These count the keys that the filter has been sent since the process started.
        self.inserted_keys = self.queried_keys = self.present_keys = 0
        self.journal: Journal | None = None
        self.removals = 0
        """This rises before live bits are taken away, which a reader under way cannot survive."""
        self.renewals = 0
        """This rises before the bits of an expired generation are taken away."""
        self.layout_signal = LayoutSignal()
        now = self.current_number()
        self.generations: list[Generation] = [
            Generation(slot, plan.latest_number(slot, now), self.layout_signal)
            for slot in range(plan.slots)
        ]
        self.redated_until = _NEVER

    @classmethod
    def create(cls, plan: Plan, budget: Budget, clock: Clock) -> Steps[Core]:
        """Make a filter whose memory is resident, so that no insert has to wait for that."""
        core = cls.allocate(plan, budget, clock)
        try:
            for layer in core.layers:
                yield from layer.clear()
        except BaseException:
            finish(core.release())
            raise
        return core

    @classmethod
    def allocate(cls, plan: Plan, budget: Budget, clock: Clock) -> Core:
        core = cls(plan, budget, clock)
        try:
            for generation in core.generations:
                generation.add_layer(plan.first_layer, budget)
        except BaseException:
            finish(core.release())
            raise
        return core

    @property
    def layers(self) -> list[Layer]:
        return [layer for generation in self.generations for layer in generation.layers]

    @property
    def charged_bytes(self) -> int:
        return FILTER_BOOKKEEPING_BYTES + sum(layer.charged_bytes for layer in self.layers)

    @property
    def over_capacity(self) -> bool:
        if self.plan.window is None:
            return self.generations[0].over_capacity
        return any(generation.over_capacity for generation in self.live())

    @property
    def is_read_only(self) -> bool:
        return self.generations[0].layers[0].is_read_only

    @property
    def may_insert_one(self) -> bool:
        """Return whether `insert_one` may be tried. It knows nothing of journals or refusals."""
        return not (self.journal or (self.on_full == "reject" and self.over_capacity))

    def current_number(self) -> int:
        """Return the number of the generation that the clock points at."""
        window = self.plan.window
        return math.floor(self.clock() * window.generations / window.seconds) if window else 0

    def live(self) -> list[Generation]:
        """Return the generations that have not expired, newest first.

        The others wait to be reused.
        """
        if self.plan.window is None:
            return self.generations
        oldest = self.current_number() - self.plan.window.generations
        live = [generation for generation in self.generations if generation.number >= oldest]
        return sorted(live, key=lambda generation: -generation.number)

    def query(self, digests: Bytes) -> bytearray:
        """Flag the keys of one slice that may be present."""
        if (is_present := self.query_one(digests)) is not None:
            return bytearray((is_present,))
        keys, found = len(digests) // DIGEST_BYTES, 0
        present = bytearray(keys)
        for generation in self.live():
            found += generation.query(digests, present)
        self.queried_keys += keys
        self.present_keys += found
        return present

    def insert(self, digests: Bytes, growth: Growth | None = None) -> Steps[bytearray]:
        """Insert a batch of any size, and flag the keys that were certainly new.

        `growth` takes the place of the filter's own, which draws freely on its budget.
        """
        if self.on_full == "reject":
            yield from self._require_room(digests)
        growth = (growth or self._growth) if self.on_full == "grow" else None
        added = bytearray()
        for start in range(0, len(digests), SLICE_DIGEST_BYTES):
            if start:
                yield
            part = memoryview(digests)[start : start + SLICE_DIGEST_BYTES]
            present = bytearray(len(part) // DIGEST_BYTES)
            current = (yield from self._current()) if self.plan.window else self.generations[0]
            error_rate = self.error_rate / self.plan.slots
            yield from current.insert(part, present, error_rate, growth, self.journal)
            for older in self.live():
                if older is not current and (moved := older.query(part, present)):
                    older.count = max(older.count - moved, 0)
                    if self.journal:
                        self.journal(Counted(older.slot, older.count, older.over_capacity))
            added += present.translate(_NEGATE)
        self.inserted_keys += len(added)
        return added

    def insert_at_once(self, digests: Bytes, may_set_bits: bool) -> bytearray | None:
        """Do as `insert` does if that needs no pause, and otherwise change nothing and return None.

        Without `may_set_bits`, only keys that are all there already can be inserted.
        """
        if may_set_bits and self.may_insert_one and (new := self.insert_one(digests)) is not None:
            return bytearray((new,))
        keys, number = len(digests) // DIGEST_BYTES, self._number_for_inserts()
        generation = self.generations[number % len(self.generations)]
        if keys > SLICE_KEYS or generation.number < number:
            return None
        if may_set_bits:
            if not generation.room:
                generation.choose_active_layer(strict=self.on_full == "grow")
            if keys <= generation.room:
                return finish(self.insert(digests))
        if not generation.has_all(digests):
            return None
        self.inserted_keys += keys
        return bytearray(keys)

    def insert_while_there_is_room(self, digests: Bytes) -> Steps[bytearray]:
        """Do as `insert` does, up to the first key that does not fit.

        That key is flagged `REFUSED`. So is each later one, unless inserting it changes nothing.
        """
        added, rest, keys = bytearray(), memoryview(digests), len(digests) // DIGEST_BYTES
        while rest and keys:
            try:
                added += yield from self.insert(rest[: keys * DIGEST_BYTES])
                rest, keys = rest[keys * DIGEST_BYTES :], keys * 2
            except FilterFullError:
                keys //= 2
                yield
        for start in range(0, len(rest), SLICE_DIGEST_BYTES):
            part = rest[start : start + SLICE_DIGEST_BYTES]
            present = bytearray(len(part) // DIGEST_BYTES)
            # A key that only an older generation has would expire before its window is over.
            (yield from self._current()).query(part, present)
            added += present.translate(_REFUSE_ABSENT)
            yield
        return added

    def clear(self, current_number: int | None = None) -> Steps[None]:
        """Forget every key. With `current_number`, a window also starts anew from there."""
        self.removals += 1
        for generation in self.generations:
            yield from generation.clear()
            if current_number is not None:
                generation.renumber(self.plan.latest_number(generation.slot, current_number))

    def shrink(self, plans: Sequence[LayerPlan], error_rate: float, on_full: OnFull) -> Steps[None]:
        """Cut every layer down to its plan. If this is cut short, it can be run again."""
        self.removals += 1
        rest, folded = iter(plans), []
        for generation in self.generations:
            folded.append((yield from generation.folded(rest)))
        self.layout_signal()
        # In one statement, so that nobody sees a filter whose layers are only partly shrunk.
        self.generations, self.error_rate, self.on_full = folded, error_rate, on_full
        self.removals += 1
        for layer in self.layers:
            yield from layer.trim()

    def take_counters(self, other: Core) -> None:
        """Go on counting traffic from where a filter that this one replaces has stopped."""
        self.inserted_keys, self.queried_keys = other.inserted_keys, other.queried_keys
        self.present_keys = other.present_keys

    def redate(self) -> None:
        """Take the keys of a file that is dated in the future as inserted now.

        Otherwise nothing would expire until that date. A generation must keep its slot, so its
        keys stay for between one and two windows.
        """
        now = self.current_number()
        for generation in self.generations:
            if generation.number > now:
                generation.renumber(now + (generation.slot - now) % self.plan.slots)
                self.redated_until = max(self.redated_until, generation.number)

    def release(self) -> Steps[None]:
        """Give all the memory back. The filter cannot be used afterwards."""
        self.removals += 1
        self.layout_signal()
        self.journal = None  # It refers back to the filter, and no collector may come for the two.
        self.budget.give(FILTER_BOOKKEEPING_BYTES)
        for layer in self.layers:
            yield from layer.release()

    def renew(self, number: int) -> Steps[Generation]:
        """Return the generation in this number's slot, emptied first if it is an expired one."""
        generation = self.generations[number % self.plan.slots]
        if generation.number < number:
            if self.journal:
                self.journal(Renewed(number))
            self.renewals += 1
            yield from generation.clear()
            generation.renumber(number)
        return generation

    def _current(self) -> Steps[Generation]:
        return self.renew(self._number_for_inserts())

    def _number_for_inserts(self) -> int:
        if self.plan.window is None:
            return 0
        # After the clock steps back, keys keep going to the newest generation: late, never early.
        newest = max(generation.number for generation in self.generations)
        now = self.current_number()
        return max(now, newest) if newest > self.redated_until else now

    def _require_room(self, digests: Bytes) -> Steps[None]:
        generation = yield from self._current()
        if generation.has_room_for(len(digests) // DIGEST_BYTES):
            return
        absent = []
        for start in range(0, len(digests), SLICE_DIGEST_BYTES):
            part = memoryview(digests)[start : start + SLICE_DIGEST_BYTES]
            present = bytearray(len(part) // DIGEST_BYTES)
            generation.query(part, present)
            halves = np.frombuffer(part, np.uint64).reshape(-1, 2)
            # One word tells digests apart well enough to count them.
            words = halves[:, 0] * np.uint64(3) + halves[:, 1] * np.uint64(0x9E3779B97F4A7C15)
            absent.append(words[~np.frombuffer(present, np.bool_)])
            yield
        ordered = np.sort(np.concatenate(absent))
        new = int(np.count_nonzero(ordered[1:] != ordered[:-1])) + min(len(ordered), 1)
        if not generation.has_room_for(new):
            held = sum(layer.count for layer in generation.layers)
            raise FilterFullError(
                f"the filter holds {held:,} of its {generation.capacity:,} keys and has no room "
                f"for the {new:,} new in this batch, so none was inserted. Use a larger filter, "
                "or one whose on_full is grow or degrade"
            )
