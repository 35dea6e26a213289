"""Copies, pickles, unions, streams and help."""

import copy
import gzip
import io
import os
import pickle
import pydoc
import stat
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest

import vsbbf
from tests.support.measures import Clock
from tests.support.streams import Trickle
from vsbbf import Filter, IncompatibleFiltersError, InvalidFileError, Window

KEYS = list(range(500))
COPIERS = {
    "copy": lambda subject: subject.copy(),
    "copy.copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda subject: pickle.loads(pickle.dumps(subject)),
    "the oldest pickle": lambda subject: pickle.loads(pickle.dumps(subject, 0)),
}


class Labelled(Filter):
    __slots__ = ("label",)

    def __init__(self, label):
        super().__init__(capacity=20, error_rate=1e-6, window=60, clock=Clock())
        self.label, self.note = label, "kept"


class Simulation:
    def __init__(self):
        self.now = 1e6
        self.seen = Filter(capacity=9, window=60, clock=self.time)

    def time(self):
        return self.now


@pytest.fixture
def filled():
    subject = Filter(capacity=50, error_rate=1e-6)
    subject.add_many(KEYS)
    return subject


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_is_equal_and_independent(copier):
    subject = Labelled(["mine"])
    subject.add_many(KEYS)
    subject.shrink(memory=subject.stats().memory_bytes * 3 // 4)
    twin = COPIERS[copier](subject)
    assert (type(twin), twin.label, twin.to_bytes()) == (Labelled, ["mine"], subject.to_bytes())
    assert twin.note == "kept"
    assert (twin.label is subject.label) == (copier in ("copy", "copy.copy"))
    assert twin.stats().layers == subject.stats().layers
    subject.clear()
    twin.add("only here")
    assert all(twin.contains_many(KEYS))
    assert subject.stats().fill == 0


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_of_a_mapped_and_complete_filter_is_neither(copier, filled, tmp_path):
    filled.save(tmp_path / "f")
    mapped = Filter.load(tmp_path / "f", mmap=True)
    mapped.mark_complete(mapped.stats().epoch)
    twin = COPIERS[copier](mapped)
    assert (twin.add("new"), twin.stats().complete, "new" in mapped) == (True, False, False)


@pytest.mark.parametrize("copier", ["deepcopy", "pickle"])
def test_a_clock_that_belongs_to_the_filters_owner_is_copied_with_it(copier):
    original = Simulation()
    original.seen.add("a")
    twin = COPIERS[copier](original)
    original.now += 500
    assert ("a" in twin.seen, "a" in original.seen) == (True, False)
    twin.now += 500
    assert "a" not in twin.seen


def test_a_subclass_may_use_any_private_name_that_the_first_release_left_free():
    assert {name for name in dir(Filter) if name[0] == "_" != name[1]} == {"_core", "_state"}


def test_a_stored_pickle_still_opens_and_names_nothing_private():
    data = (Path(__file__).parents[1] / "golden/filter-v1.pickle").read_bytes()
    assert pickle.loads(data).contains_many(["a", "b", "c"]) == [True, True, False]
    assert b"vsbbf." not in pickle.dumps(Filter(capacity=9, window=60))


def test_a_union(filled):
    other = same = Filter(capacity=50, error_rate=1e-6)
    other.add("b")
    for union in (filled | other, other | filled):
        assert all(union.contains_many([*KEYS, "b"]))
    assert ("b" in filled, 0 in other) == (False, False)
    other |= filled
    assert (other is same, 0 in other) == (True, True)
    with pytest.raises(IncompatibleFiltersError):
        filled | Filter(capacity=9999)
    with pytest.raises(TypeError, match="unsupported operand"):
        other |= {"a"}


def test_bytes_and_streams_hold_what_the_file_does(filled, tmp_path):
    filled.save(tmp_path / "f")
    data = (tmp_path / "f").read_bytes()
    filled.save(trickle := Trickle())
    with gzip.open(tmp_path / "f.gz", "wb") as zipped:
        filled.save(zipped)
    assert filled.to_bytes() == trickle.data == data
    with gzip.open(tmp_path / "f.gz") as zipped:
        loaded = [Filter.load(zipped), Filter.load(Trickle(data))]
    loaded += map(Filter.from_bytes, (data, bytearray(data), memoryview(data)))
    assert {each.to_bytes() for each in loaded} == {data}


def test_a_stream_may_go_on_after_a_filter_but_bytes_may_not(filled):
    stream = io.BytesIO(data := filled.to_bytes() * 2 + b"rest")
    assert (0 in Filter.load(stream), 0 in Filter.load(stream), stream.read()) == (
        True,
        True,
        b"rest",
    )
    with pytest.raises(InvalidFileError, match="padded"):
        Filter.from_bytes(data)
    with pytest.raises(InvalidFileError, match="truncated"):
        Filter.load(io.BytesIO(filled.to_bytes()[:-1]))


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda subject: subject.save(io.StringIO()), "'wb'"),
        (lambda subject: Filter.load(io.StringIO()), "'rb'"),
        (lambda subject: Filter.load(subject.to_bytes()), "from_bytes"),
        (lambda subject: Filter.from_bytes("f.vsbbf"), "`load`"),
        (lambda subject: Filter.load(io.BytesIO(), mmap=True), "path"),
    ],
)
def test_a_mistake_names_its_remedy(filled, mistake, remedy):
    with pytest.raises(TypeError, match=remedy):
        mistake(filled)


@pytest.mark.parametrize("mode", [0o600, 0o444, 0o666])
def test_a_replaced_file_keeps_its_mode_and_a_link_stays_one(filled, tmp_path, mode):
    (tmp_path / "f").touch()
    (tmp_path / "f").chmod(mode)
    (tmp_path / "link").symlink_to("f")
    filled.save(tmp_path / "link")
    assert stat.S_IMODE((tmp_path / "f").stat().st_mode) == mode
    assert (tmp_path / "f").read_bytes() == filled.to_bytes()


def test_a_fifo_is_written_into_and_read_from(filled, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(Filter.load, pipe)
        filled.save(pipe)
    assert (loading.result().to_bytes(), pipe.is_fifo()) == (filled.to_bytes(), True)


def test_loading_into_an_instance_warns(filled, tmp_path):
    filled.save(tmp_path / "f")
    empty = Filter(capacity=9)
    for method, source in ((empty.load, tmp_path / "f"), (empty.from_bytes, filled.to_bytes())):
        with pytest.warns(RuntimeWarning, match=r"`f = Filter\.") as caught:
            assert 0 in method(source)
        assert (caught[0].filename, 0 in empty) == (__file__, False)


@pytest.mark.parametrize(
    "window", ["1h", 3600, timedelta(hours=1), {"seconds": "60m"}, Window(timedelta(hours=1))]
)
def test_it_takes_what_the_command_line_takes(window):
    stats = Filter(
        capacity="10k", error_rate="0.1%", hashes="15/2", window=window, generations=2
    ).stats()
    assert (stats.capacity, stats.error_rate, stats.hashes) == (10_000, 0.001, 7.5)
    assert stats.window == Window(3600, 2)


def test_help_and_reprs(filled):
    text = pydoc.render_doc(vsbbf, renderer=pydoc.plaintext)
    for shown in ("class Filter", "add(self, /, key)", "Insert a key.", "capacity: The number"):
        assert shown in text
    for each in (filled, filled.stats(), filled.stats().layers[0]):
        assert len(repr(each)) < 120
    assert "count=500" in repr(filled.stats())
