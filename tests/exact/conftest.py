import os

import pytest

from tests.support.exact import scale_down


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def small(monkeypatch):
    """For a store in this process. No check that uses this needs real syncs."""
    scale_down(monkeypatch)
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, lambda descriptor: None)
