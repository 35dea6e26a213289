"""What `vsbbf verify --salvage` gets out of each kind of damage."""

import re

import pytest

from tests.disk.conftest import KEYS
from tests.disk.test_damage import DAMAGE, contents
from tests.support.server import one_line, vsbbf
from tests.support.stores import opened
from vsbbf import Filter
from vsbbf.cli import verify
from vsbbf.errors import Error
from vsbbf_client import Client


def salvage(data, folder, capsys):
    """The line that the command prints about each filter, and that filter as it was salvaged."""
    with pytest.raises(Error, match="What could be salvaged is in"):
        verify.run(data, folder)
    lines = re.findall(r"^salvaged (.*) into (\S+): (.*)", capsys.readouterr().out, re.M)
    return [(subject, Filter.load(path), notes) for subject, path, notes in lines]


LOST_KEYS = {
    "truncated_snapshot": {"a": 0},
    "empty_snapshot": {"a": 1000},
    "missing_snapshot": {"b": 1000},
    "another_filters_snapshot": {"a": 1000},
    "flipped_bit_in_a_record": {"a": 1},
    "flipped_bit_in_the_last_acknowledged_record": {"b": 1},
    "garbled_record_length": {"a": 1000, "b": 0},
    "blank_sector_in_the_log": {"a": 257},
    "blank_end_of_the_log": {"a": 0, "b": 1000},
    "truncated_log": {"a": 0, "b": 1000},
    "missing_log": {"a": 1000, "b": 1000},
    "log_that_ends_before_its_next_segment": {"a": 0, "b": 0},
}
"""The filters that a salvage must warn of, and how many keys each may lose at most."""


@pytest.mark.parametrize("after_a_start", [False, True], ids=["at once", "after a start"])
@pytest.mark.parametrize("damage", DAMAGE, ids=lambda damage: damage.__name__)
async def test_a_salvage_gets_what_is_intact_and_says_what_may_be_missing(
    files, data, tmp_path, capsys, damage, after_a_start
):
    _, affected = damage(files)
    if after_a_start:
        async with opened(data, skip_damaged=True):
            pass
        (data,) = data.glob("damaged/*")
    before, lost = contents(data), LOST_KEYS.get(damage.__name__, {})
    found = salvage(data, tmp_path / "salvaged", capsys)
    names = affected if after_a_start else "ab"
    assert [subject for subject, _, _ in found] == [f"filter {name!r}" for name in names]
    for name, (_, salvaged, notes) in zip(names, found, strict=True):
        assert salvaged.contains_many(KEYS).count(False) <= lost.get(name, 0)
        assert notes.startswith("may be missing: " if name in lost else "no key is missing")
    assert contents(data) == before


def test_a_salvage_needs_no_manifest_and_its_files_can_be_imported(files, data, tmp_path, start):
    files.manifest.unlink()
    files.manifest_copy.write_bytes(b"junk")
    done = vsbbf("verify", "--data-dir", data, "--salvage", tmp_path / "salvaged")
    assert (done.returncode, done.stdout.count("a filter whose name is lost")) == (1, 2)
    with Client(start().url) as client:
        for path in (tmp_path / "salvaged").iterdir():
            assert all(client.import_filter(path.name, path).contains_many(KEYS))
    again = vsbbf("verify", "--data-dir", data, "--salvage", tmp_path / "salvaged")
    assert "is not empty" in one_line(again)


async def test_a_salvage_keeps_names_out_of_its_paths(data, tmp_path):
    async with opened(data) as store:
        for name in ("../../escape", "..", "é" * 250):
            await store.create(name, {"capacity": 9})
    verify.run(data, tmp_path / "salvaged")
    assert len(list((tmp_path / "salvaged").iterdir())) == 3
    assert {path.name for path in tmp_path.iterdir()} == {"data", "salvaged"}
