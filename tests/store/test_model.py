"""Random sequences of every operation, against plain sets."""

import asyncio
from contextlib import suppress
from io import BytesIO

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from tests.support.measures import Clock
from vsbbf import errors
from vsbbf.kernel.keys import digest_all
from vsbbf.store import listing
from vsbbf.store.store import Store

BUDGET = 200_000
WINDOW_SECONDS = 60
names = st.sampled_from("abc")
specs = st.builds(
    lambda size, on_full, window: {**size, "on_full": on_full, "window": window},
    st.sampled_from([{"capacity": 40}, {"capacity": 40}, {"memory": 20_008, "hashes": 2.5}]),
    st.sampled_from(["grow", "grow", "degrade", "reject"]),
    st.sampled_from([None, {"seconds": WINDOW_SECONDS, "generations": 2}]),
)


class StoreModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.runner = asyncio.Runner()
        self.clock = Clock()
        self.latest = self.clock.now
        self.store = self.open_store()
        self.model = {}
        """For each name, when each of its keys was last inserted."""

    def open_store(self):
        store = Store(BUDGET, clock=self.clock)
        self.run(store.open())
        return store

    def teardown(self):
        for name in self.model:
            self.run(self.store.drop(name))
        assert self.run(self.store.server_stats()).used_bytes == 0
        self.run(self.store.close())
        self.runner.close()

    def run(self, coroutine):
        return self.runner.get_loop().run_until_complete(coroutine)

    def refusals(self, names, *allowed):
        if set(names) <= set(self.model):
            return suppress(*allowed)
        return pytest.raises(errors.FilterNotFoundError)

    @initialize(spec=specs)
    def begin(self, spec):
        for name in "ab":
            self.create(name, spec)

    @rule(name=names, spec=specs)
    def create(self, name, spec):
        with self.refusals([], errors.OverBudgetError, errors.FilterExistsError):
            _, created = self.run(self.store.create(name, spec))
            assert created == (name not in self.model)
            self.model.setdefault(name, {})

    @rule(name=names, start=st.integers(0, 9000), count=st.sampled_from([1, 30, 300, 9000]))
    def insert(self, name, start, count):
        keys = range(start, start + count)
        with self.refusals([name], errors.FilterFullError):
            added = self.run(self.store.insert(name, digest_all(keys))).added
            due = self.due(name)
            assert not any(new and key in due for key, new in zip(keys, added, strict=True))
            self.model[name] |= dict.fromkeys(keys, self.clock.now)

    @rule(seconds=st.sampled_from([-70, 10, 29, 31, 500]))
    def pass_time(self, seconds):
        self.clock.now += seconds
        self.latest = max(self.latest, self.clock.now)

    @rule(name=names, drop=st.booleans())
    def clear_or_drop(self, name, drop):
        with self.refusals([name]):
            self.run(self.store.drop(name) if drop else self.store.clear(name))
            self.model[name] = {}
            if drop:
                del self.model[name]

    @rule(name=names, goal=st.integers(64, 20_000) | st.floats(0.001, 0.9), dry_run=st.booleans())
    def shrink(self, name, goal, dry_run):
        memory, error_rate = (goal, None) if isinstance(goal, int) else (None, goal)
        # Each layer keeps some bits, and no shrink lowers the error rate.
        now = name in self.model and self.run(self.store.stats(name)).estimated_error_rate
        too_low = memory < 5000 if memory else error_rate < now
        with self.refusals([name], *[errors.InvalidSpecError] * too_low):
            stats = self.run(self.store.shrink(name, memory, error_rate, dry_run))
            assert stats.memory_bytes <= goal if memory else stats.estimated_error_rate <= goal

    @rule(name=names, sources=st.lists(names, min_size=1, max_size=2))
    def merge(self, name, sources):
        unfit = errors.IncompatibleFiltersError, errors.FilterFullError, errors.OverBudgetError
        with self.refusals([name, *sources], *(() if {*sources} == {name} else unfit)):
            self.run(self.store.merge(name, sources))
            for source in sources:
                for key, at in list(self.model[source].items()):
                    self.model[name][key] = max(at, self.model[name].get(key, at))

    @rule(name=names, other=names)
    def swap(self, name, other):
        with self.refusals([name, other]):
            self.run(self.store.swap(name, other))
            self.model[name], self.model[other] = self.model[other], self.model[name]

    @rule(source=names, name=names, cut=st.sampled_from([0, 0, 5]))
    def export_and_import(self, source, name, cut):
        with self.refusals(
            [source], errors.OverBudgetError, *[errors.InvalidFileError] * bool(cut)
        ):
            data = b"".join(self.run(self.store.export(source)))
            file = BytesIO(data[: len(data) - cut])

            async def read(size):
                return file.read(size)

            self.run(self.store.import_(name, read, None))
            assert not cut
            # Keys from a later time than the clock's count as inserted now.
            self.model[name] = {k: min(at, self.clock.now) for k, at in self.model[source].items()}

    def due(self, name):
        if self.run(self.store.stats(name)).window is None:
            return self.model[name]
        return {key for key, at in self.model[name].items() if self.latest - at <= WINDOW_SECONDS}

    @invariant()
    def no_key_is_absent(self):
        for name in self.model:
            assert all(self.run(self.store.query(name, digest_all(self.due(name)))).present)

    @invariant()
    def the_budget_adds_up(self):
        filters = self.run(listing.page(self.store, "", None, 100)).filters
        totals = self.run(self.store.server_stats())
        assert [stats.name for stats in filters] == sorted(self.model)
        assert sum(stats.charged_bytes for stats in filters) == totals.used_bytes <= BUDGET
        assert totals.used_bytes + totals.free_bytes == BUDGET
        assert all(stats.memory_bytes < stats.charged_bytes for stats in filters)


StoreModel.TestCase.settings = settings(max_examples=100, stateful_step_count=40)
TestStoreModel = StoreModel.TestCase
