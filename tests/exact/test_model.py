"""Random sequences of every operation on exact filters, with crashes, against plain sets."""

import asyncio
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from tests.support.exact import at_rest, crafted, scale_down
from tests.support.stores import copy_as_after_a_kill, exported, import_bytes
from vsbbf import errors
from vsbbf.disk import space_reserve
from vsbbf.disk.persistence import DiskPersistence
from vsbbf.kernel.keys import digest_all
from vsbbf.store.store import Store

# Digests that share their first word or their second are among the usual ones.
DIGESTS = [digest_all([n]) for n in range(1200)]
DIGESTS[::4] = [crafted([(2**64 - 1 if n % 3 else 0, n)]) for n in range(300)]
DIGESTS[1::8] = [crafted([(n, 7)]) for n in range(1, 151)]

names = st.sampled_from("abc")
specs = st.fixed_dictionaries(
    {
        "capacity": st.sampled_from([10, 600]),
        "error_rate": st.sampled_from([0.01, 0.5]),
        "on_full": st.sampled_from(["grow", "grow", "degrade", "reject"]),
        "exact": st.just(True),
    }
)
batches = st.builds(
    lambda chance, size: chance.choices(DIGESTS, k=size),
    st.randoms(use_true_random=True),
    st.sampled_from([0, 1, 30, 200, 900]),
)


class ExactModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.patches = pytest.MonkeyPatch()
        scale_down(self.patches)
        self.patches.setattr(space_reserve, "MAX_RESERVE_BYTES", 4096)
        for name in ("fsync", "fdatasync"):
            self.patches.setattr(os, name, lambda descriptor: None)
        self.runner, self.folder = asyncio.Runner(), tempfile.TemporaryDirectory()
        self.path, self.sets = Path(self.folder.name, "data"), {}

    def run(self, coroutine):
        return self.runner.get_loop().run_until_complete(coroutine)

    def open(self, snapshot_after):
        self.snapshot_after = snapshot_after
        self.store = Store(self.budget, DiskPersistence(self.path, "everysec", snapshot_after))
        self.run(self.store.open())

    def teardown(self):
        try:
            if hasattr(self, "store"):
                for name in self.sets:
                    self.run(self.store.drop(name))
                assert self.run(self.store.server_stats()).used_bytes == 0
                self.run(self.store.close())
        finally:
            self.runner.close()
            self.folder.cleanup()
            self.patches.undo()

    def refusals(self, names, *allowed):
        if set(names) <= set(self.sets):
            return suppress(*allowed)
        return pytest.raises(errors.FilterNotFoundError)

    @initialize(spec=specs, budget=st.sampled_from([37_000, 60_000, 1 << 20]))
    def begin(self, spec, budget):
        """The smallest budget holds two filters, and nothing beside them."""
        self.budget = budget
        self.open(1 << 30)
        for name in "ab":
            self.create(name, spec)

    @rule(name=names, spec=specs)
    def create(self, name, spec):
        with self.refusals([], errors.OverBudgetError, errors.FilterExistsError):
            self.run(self.store.create(name, spec))
            self.sets.setdefault(name, set())

    @rule(name=names, batches=st.lists(batches, min_size=1, max_size=3))
    def insert(self, name, batches):
        for batch in batches:
            with self.refusals([name]):
                stats = self.run(self.store.stats(name))
                keys, limit = self.sets[name], self.limit_of(name, stats)
                try:
                    added = self.run(self.store.insert(name, b"".join(batch))).added
                except errors.FilterFullError:
                    assert len(keys | {*batch}) > limit
                    continue
                assert len(keys | {*batch}) <= max(limit, len(keys))
                assert [*added] == [not (key in keys or keys.add(key)) for key in batch]

    def limit_of(self, name, stats):
        capacity = self.store.entry(name).exact._plan.capacity
        return capacity if stats.on_full == "reject" else len(DIGESTS)

    @rule(name=names, batches=st.lists(batches, min_size=1, max_size=3))
    def remove_at_once(self, name, batches):
        async def remove():
            calls = (self.store.remove(name, b"".join(batch)) for batch in batches)
            return await asyncio.gather(*calls, return_exceptions=True)

        for batch, removed in zip(batches, self.run(remove()), strict=True):
            if (keys := self.sets.get(name)) is None:
                assert isinstance(removed, errors.FilterNotFoundError)
            else:
                assert [*removed] == [key in keys and not keys.remove(key) for key in batch]

    @rule(name=names, drop=st.booleans())
    def clear_or_drop(self, name, drop):
        with self.refusals([name]):
            self.run(self.store.drop(name) if drop else self.store.clear(name))
            self.sets[name] = set()
            if drop:
                del self.sets[name]

    @rule(name=names, wanted=st.sampled_from([{}, {"capacity": 5000}, {"error_rate": 0.3}]))
    def rebuild(self, name, wanted):
        with self.refusals([name], errors.OverBudgetError):
            assert self.run(self.store.rebuild(name, wanted)).rebuilding

    @rule(name=names, sources=st.lists(names, min_size=1, max_size=2))
    def merge(self, name, sources):
        with self.refusals([name, *sources], errors.FilterFullError):
            self.run(self.store.merge(name, sources))
            self.sets[name] = self.sets[name].union(*map(self.sets.get, sources))

    @rule(name=names, other=names)
    def swap(self, name, other):
        with self.refusals([name, other]):
            self.run(self.store.swap(name, other))
            self.sets[name], self.sets[other] = self.sets[other], self.sets[name]

    @rule(source=names, name=names, cut=st.sampled_from([0, 0, 5]))
    def export_and_import(self, source, name, cut):
        refusals = [errors.OverBudgetError, *[errors.InvalidFileError] * bool(cut)]
        with self.refusals([source], *refusals):
            data = self.run(exported(self.store.export(source)))
            self.run(import_bytes(self.store, name, data[: len(data) - cut]))
            assert not cut
            self.sets[name] = set(self.sets[source])

    @rule()
    def rest(self):
        stats = [self.run(at_rest(self.store, name)) for name in self.sets]
        if not any(self.store.entry(name).exact.upkeep._jobs for name in self.sets):
            stats = [self.run(self.store.stats(name)) for name in self.sets]
            used_bytes = self.run(self.store.server_stats()).used_bytes
            assert sum(each.charged_bytes for each in stats) == used_bytes <= self.budget
        assert all(len(each.layers) == 1 for each in stats)

    @rule(crash=st.booleans(), snapshot_after=st.sampled_from([1, 1 << 30]))
    def restart(self, crash, snapshot_after):
        # Files can be copied only while no checkpoint is changing them.
        if copy := crash and self.snapshot_after > 1 and self.path.with_name("copy"):
            copy_as_after_a_kill(self.path, copy)
        self.run(self.store.close())
        if copy:
            self.path.rename(tempfile.mkdtemp(dir=self.folder.name))
            copy.rename(self.path)
        self.open(snapshot_after)

    @invariant()
    def each_filter_is_its_set(self):
        for name, keys in self.sets.items():
            present = self.run(self.store.query(name, b"".join(DIGESTS))).present
            assert [*present] == [digest in keys for digest in DIGESTS]
            assert self.run(self.store.stats(name)).count == len(keys)


ExactModel.TestCase.settings = settings(max_examples=40, stateful_step_count=30)
TestExactModel = ExactModel.TestCase
