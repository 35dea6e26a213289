"""The store's model test once more, with snapshots, clean stops and crashes among its steps."""

import tempfile
from dataclasses import replace
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import rule

from tests.store import test_model
from tests.support.stores import copy_as_after_a_kill
from vsbbf.disk.persistence import DiskPersistence
from vsbbf.store import listing
from vsbbf.store.store import Store


class DurableModel(test_model.StoreModel):
    def __init__(self):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "data")
        self.snapshot_after = 1 << 30
        super().__init__()

    def open_store(self):
        storage = DiskPersistence(self.path, "everysec", self.snapshot_after)
        store = Store(test_model.BUDGET, storage, clock=self.clock)
        self.run(store.open())
        return store

    def teardown(self):
        super().teardown()
        self.folder.cleanup()

    def state(self):
        fresh = {
            "inserted_keys": 0,
            "queried_keys": 0,
            "present_keys": 0,
            "charged_bytes": 0,
            "epoch": "",
        }
        return [
            (replace(stats, **fresh), b"".join(self.run(self.store.export(stats.name))))
            for stats in self.run(listing.page(self.store, "", None, 100)).filters
        ]

    @rule(crash=st.booleans(), snapshot_after=st.sampled_from([1, 1 << 30]))
    def restart(self, crash, snapshot_after):
        before = self.state()
        # Files can be copied only while no snapshot is changing them.
        copy = crash and self.snapshot_after > 1 and self.path.with_name("copy")
        if copy:
            copy_as_after_a_kill(self.path, copy)
        self.run(self.store.close())
        if copy:
            self.path.rename(tempfile.mkdtemp(dir=self.folder.name))
            copy.rename(self.path)
        self.snapshot_after = snapshot_after
        self.store = self.open_store()
        assert self.state() == before


DurableModel.TestCase.settings = settings(max_examples=60, stateful_step_count=40)
TestDurableModel = DurableModel.TestCase
