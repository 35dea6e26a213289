import errno
import fcntl
import math
import os
import re
import struct
import zlib
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsbbf
from tests.support.measures import Clock
from vsbbf import Filter, InvalidFileError, OverBudgetError, ReadOnlyError
from vsbbf.errors import FilterChangedError
from vsbbf.filesystem import sync_file
from vsbbf.filter.format.stream import Export, feed, read_filter
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.steps import finish

GOLDEN = Path(__file__).parents[1] / "golden" / "filter-v1.vsbbf"
GOLDEN_TIME = 1_800_000_030.0


def golden_filter():
    """Uses every part of the format: a window, a grown generation, folded and dropped blocks."""
    clock = Clock(GOLDEN_TIME - 30)
    subject = Filter(capacity=300, window={"seconds": 60, "generations": 2}, clock=clock)
    subject.add_many(range(1000))
    clock.now += 30
    subject.add_many(["é", b"\0", ""])
    subject.shrink(error_rate=0.3)
    return subject


def without_traffic(stats):
    return replace(
        stats, epoch="", inserted_keys=0, queried_keys=0, present_keys=0, charged_bytes=0
    )


def read(data, budget, size_is_known=True):
    reading = read_filter(len(data) if size_is_known else None, budget, Clock(GOLDEN_TIME))
    return finish(feed(reading, BytesIO(data).read))


def with_field(data, offset, layout, value):
    """The file with one header field changed, and the header's checksum made to match."""
    changed, size = bytearray(data), int.from_bytes(data[12:16], "little")
    struct.pack_into("<" + layout, changed, offset, value)
    struct.pack_into("<I", changed, size - 4, zlib.crc32(changed[: size - 4]))
    return bytes(changed)


@pytest.mark.parametrize("mmap", [False, True])
def test_the_golden_file_opens_whole(mmap, each_kernel, tmp_path):
    loaded = Filter.load(GOLDEN, mmap=mmap, clock=Clock(GOLDEN_TIME))
    assert all(loaded.contains_many([*range(1000), "é", b"\0", ""]))
    stats = loaded.stats()
    assert (stats.count, stats.bits, len(stats.layers)) == (1003, 9152, 4)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == GOLDEN.read_bytes()


@pytest.mark.parametrize("mmap", [False, True])
def test_a_loaded_filter_is_the_saved_one(tmp_path, mmap):
    large = Filter(memory=3_000_008, hashes=2.5)
    large.add_many(range(1000))
    for saved in (golden_filter(), large):
        saved.save(tmp_path / "f")
        loaded = Filter.load(tmp_path / "f", mmap=mmap, clock=Clock(GOLDEN_TIME))
        assert without_traffic(loaded.stats()) == without_traffic(saved.stats())
        assert loaded.contains_many(range(-9000, 1000)) == saved.contains_many(range(-9000, 1000))
    assert [path.name for path in tmp_path.iterdir()] == ["f"]


def test_a_loaded_filter_goes_on_as_the_saved_one_would(tmp_path):
    saved = Filter(capacity=100)
    saved.add_many(range(1000))
    saved.save(tmp_path / "f")
    loaded = Filter.load(tmp_path / "f")
    assert loaded.add_many(range(20_000)) == saved.add_many(range(20_000))
    assert loaded.stats().layers == saved.stats().layers


def test_a_mapped_filter_is_read_only_and_outlives_its_files_replacement(tmp_path):
    saved = Filter(capacity=100)
    saved.add("a")
    saved.save(tmp_path / "f")
    mapped = Filter.load(tmp_path / "f", mmap=True)
    Filter(capacity=5).save(tmp_path / "f")
    for change in (
        lambda: mapped.add("b"),
        mapped.clear,
        lambda: mapped.merge(saved),
        lambda: mapped.shrink(memory=64),
    ):
        with pytest.raises(ReadOnlyError):
            change()
    assert "a" in mapped
    assert Filter(capacity=100).merge(mapped).count == 1


@pytest.mark.parametrize("size_is_known", [True, False])
def test_every_truncation_and_every_changed_byte_is_refused(size_is_known):
    data, budget = GOLDEN.read_bytes(), Budget(10**6)
    for at in range(len(data)):
        with pytest.raises(InvalidFileError, match="truncated"):
            read(data[:at], budget, size_is_known)
        with pytest.raises(InvalidFileError):
            read(
                data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :], budget, size_is_known
            )
    with pytest.raises(InvalidFileError, match="padded"):
        read(data + b"\0", budget, size_is_known)
    assert budget.used_bytes == 0


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "truncated"),
        (lambda data: b"word\nlist\n" * 9, "not a vsbbf filter file"),
        (lambda data: with_field(data, 8, "I", 3), "version 3.*upgrade"),
        (lambda data: data[:600] + b"\xff" * 8 + data[608:], r"bytes at offset \d+ fail"),
        (lambda data: data + b"\n", "padded"),
    ],
)
def test_load_names_the_file_and_the_cause(tmp_path, mmap, damage, cause):
    (tmp_path / "bad").write_bytes(damage(GOLDEN.read_bytes()))
    with pytest.raises(InvalidFileError, match=f"bad: .*{cause}"):
        Filter.load(tmp_path / "bad", mmap=mmap)


@pytest.mark.parametrize(
    ("offset", "layout", "value", "field"),
    [
        (8, "I", 0, "format version"),
        (12, "I", 2**31, "header size"),
        (16, "Q", 0, "capacity"),
        (24, "d", math.nan, "error rate"),
        (32, "Q", 2**60, "bits"),
        (32, "Q", 1024, "first layer"),
        (40, "d", -1.0, "hashes"),
        (48, "d", math.inf, "window seconds"),
        (56, "H", 65, "window generations"),
        (58, "B", 3, "on_full"),
        (59, "B", 3, "on_full"),
        (60, "d", 1.0, "error rate"),
        (70, "q", 60_000_001, "generation number"),
        (70, "q", 3 * 2**60, "generation number"),
        (78, "Q", 10**9, "count"),
        (86, "B", 2, "over_capacity"),
        (87, "B", 0, "number of layers"),
        (88, "Q", 4001, "bits"),
        (96, "d", 65.0, "hashes"),
        (104, "Q", 2**63, "capacity"),
        (112, "d", 0.0, "allowance"),
        (120, "Q", 2**51, "count"),
        (128, "B", 30, "block sizes"),
        (128, "B", 5, "block sizes"),
        (128, "40s", b"", "block sizes"),
        (167, "B", 6, "block sizes"),
        (68, "H", 32_769, "expansion"),
    ],
)
def test_a_valid_checksum_is_no_proof_of_sane_values(offset, layout, value, field):
    with pytest.raises(InvalidFileError, match=f"impossible {field}"):
        read(with_field(GOLDEN.read_bytes(), offset, layout, value), Budget(10**6))


def test_padding_must_be_blank():
    file = b"".join(Export(Filter(capacity=9)._core))
    with pytest.raises(InvalidFileError, match="impossible padding"):
        read(with_field(file, 187, "B", 1), Budget(10**6))


@given(st.integers(16, 440), st.binary(min_size=1, max_size=4))
def test_any_other_header_is_refused_cleanly(offset, junk):
    data, budget = GOLDEN.read_bytes(), Budget(10**6)
    if (changed := with_field(data, offset, f"{len(junk)}s", junk)) != data:
        with pytest.raises((InvalidFileError, OverBudgetError)):
            read(changed, budget, size_is_known=False)
        assert budget.used_bytes == 0


def test_an_over_budget_file_is_refused_from_its_header():
    chunks = iter(Export(Filter(memory="2MB")._core))
    with pytest.raises(OverBudgetError):
        read(next(chunks), Budget(10**6), size_is_known=False)


def test_an_export_survives_inserts_growth_and_expiry():
    clock = Clock(GOLDEN_TIME - 60)
    subject = Filter(capacity=100, window={"seconds": 60, "generations": 2}, clock=clock)
    subject.add_many(range(1000, 9000))
    clock.now += 60
    subject.add_many(range(1000))
    export, data = Export(subject._core), b""
    clock.now += 30
    for number, chunk in enumerate(export):
        data += chunk
        subject.add_many(f"{number}:{n}" for n in range(200))
    core = read(data, Budget(10**6))
    subject._state.core = core
    assert all(subject.contains_many(range(1000)))


@pytest.mark.parametrize("change", [Filter.clear, lambda subject: subject.shrink(memory=200)])
def test_an_export_breaks_off_when_bits_are_taken_away(change):
    subject = Filter(capacity=1000)
    chunks = iter(Export(subject._core))
    next(chunks)
    change(subject)
    with pytest.raises(FilterChangedError):
        list(chunks)


@pytest.mark.parametrize(
    ("refusal", "calls"),
    [(None, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, ["full", "raised"])],
)
def test_the_drives_cache_is_flushed_where_fsync_does_not_do_that(monkeypatch, refusal, calls):
    made = []

    def control(descriptor, command):
        made.append("full" if command == 51 else command)
        if refusal:
            raise OSError(refusal, os.strerror(refusal))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: made.append("plain"))
    try:
        sync_file(0)
    except OSError:
        made.append("raised")
    assert made == calls


def test_nothing_syncs_a_file_in_another_way():
    source = Path(vsbbf.__file__).parent
    syncing = [p for p in source.rglob("*.py") if re.search(r"\bos\.f(data)?sync\b", p.read_text())]
    assert syncing == [source / "filesystem.py"]
