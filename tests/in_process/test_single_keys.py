"""The kernel's path for one key, against the general path as its oracle."""

import gc
import random
import subprocess
import sys
import time
import weakref
from dataclasses import replace

import numpy as np
import pytest

from tests.support.measures import Clock
from tests.support.server import environment
from vsbbf import Filter, FilterFullError, InvalidKeyError, ReadOnlyError

SPECS = {
    "fixed": {"capacity": 200, "on_full": "degrade"},
    "growing": {"capacity": 10},
    "rejecting": {"capacity": 60, "on_full": "reject"},
    "a fraction of a probe": {"memory": 1000, "capacity": 9000, "hashes": 0.6},
    "many probes": {"capacity": 50, "error_rate": 1e-12, "hashes": 33.5},
    "windowed": {"capacity": 8, "window": 60, "generations": 3},
    "windowed and rejecting": {"capacity": 15, "window": 60, "on_full": "reject"},
}


def outcome(call, argument):
    try:
        return np.ravel(call(argument)).tolist()
    except FilterFullError:
        return "full"


def python_calls(work):
    """The names of the functions in Python that `work` runs."""
    names = []
    sys.setprofile(lambda frame, event, _: event == "call" and names.append(frame.f_code.co_name))
    try:
        work()
    finally:
        sys.setprofile(None)
    return names[1:]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spec", SPECS)
def test_it_gives_the_same_answers_bits_and_counts_as_a_batch_of_one(spec, seed):
    chance, clock = random.Random(seed), Clock()
    single, batched = (Filter(**SPECS[spec], clock=clock) for _ in range(2))
    for step in range(900):
        key = chance.choice([str, int, "é{}".format, b"\xff%d".__mod__])(chance.randrange(120))
        clock.now += chance.choice([0] * 60 + [7, 16, 40, -25])
        if chance.random() < 0.6:
            assert outcome(single.add, key) == outcome(batched.add_many, [key])
        else:
            assert (key in single) == batched.contains_many([key])[0]
        if step == 400:
            for each in (single, batched):
                each.shrink(
                    memory=max(each.stats().memory_bytes // 2, 64 * len(each.stats().layers))
                )
        if step == 700:
            clock.now -= 500 * seed
            single, batched = (
                Filter.from_bytes(f.to_bytes(), clock=clock) for f in (single, batched)
            )
        if step % 100 == 99:
            assert single.to_bytes() == batched.to_bytes()
            assert replace(single.stats(), epoch="") == replace(batched.stats(), epoch="")


@pytest.mark.parametrize("window", [None, "1000w"])
@pytest.mark.parametrize("key", ["a", "é😀", "é" * 999, b"\0", -17, np.int16(4), np.str_("s")])
def test_no_python_code_runs_for_a_key_even_in_a_grown_filter(key, window):
    subject, answers = Filter(capacity=100, error_rate=1e-6, window=window), []
    subject.add_many(range(100, 2000))
    assert len(subject.stats().layers) > (5 if window else 1)

    def work():
        answers.extend([key in subject, subject.add(key), subject.add(key), subject.contains(key)])
        answers.append(subject.contains("absent", if_complete=True))

    assert python_calls(work) == []
    assert answers == [False, True, False, True, True]
    assert subject.contains_many([key]) == [True]


def test_the_kernel_reads_the_real_clock_as_python_does():
    subject, before = Filter(capacity=100, window=0.1, generations=1), time.monotonic()
    subject.add("first")
    subject.add("key")
    while "key" in subject:
        assert time.monotonic() - before < 60
    assert time.monotonic() - before >= 0.1
    assert subject.contains_many(["key"]) == [False]


def test_it_takes_the_arguments_that_a_python_method_would():
    subject = Filter(capacity=9)
    assert subject.add(key="a")
    assert subject.contains(key="a")
    assert subject.contains("b", if_complete=1)
    assert not subject.contains("b", if_complete=False)
    for wrong in (
        subject.add,
        lambda: subject.add(1, 2),
        lambda: subject.contains("a", fresh=True),
    ):
        with pytest.raises(TypeError, match="argument"):
            wrong()


@pytest.mark.parametrize(
    "bad", [None, 1.0, True, np.True_, "\ud800", bytearray(b"a"), np.ones(2, int)]
)
def test_a_bad_key_is_refused(bad):
    subject = Filter(capacity=9)
    subject.add("first")
    for call in (subject.add, subject.contains, subject.__contains__):
        with pytest.raises(InvalidKeyError):
            call(bad)


def test_a_mapped_filter_answers_and_refuses_even_a_key_that_it_has(tmp_path):
    subject = Filter(capacity=9)
    subject.add("a")
    subject.save(tmp_path / "f")
    mapped = Filter.load(tmp_path / "f", mmap=True)
    assert python_calls(lambda: "a" in mapped) == []
    subject.swap(mapped)
    with pytest.raises(ReadOnlyError):
        subject.add("a")
    assert ("a" in subject, mapped.add("b")) == (True, True)


def test_a_clock_may_fail_or_swap_the_filter():
    actions = []

    def clock():
        return actions.pop()() and 1e6 if actions else 1e6

    subject, other = (Filter(capacity=9, window=60, clock=clock) for _ in range(2))
    subject.add("first")
    other.add("a")
    actions.append(lambda: subject.swap(other))
    assert "a" in subject
    actions.append(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        subject.add("b")


def test_a_cycle_through_the_clock_is_collected():
    clock = Clock()
    clock.filter = Filter(capacity=9, window=60, clock=clock)
    reference = weakref.ref(clock.filter)
    del clock
    gc.collect()
    assert reference() is None


def test_the_numpy_kernel_writes_the_same_file():
    script = (
        "import sys, vsbbf; f = vsbbf.Filter(capacity=9)\n"
        "print([(f.add(n % 40), n + 1 in f, f.contains(n)) for n in range(60)], f.to_bytes())"
    )
    outputs = {
        subprocess.check_output([sys.executable, "-c", script], env=environment(VSBBF_KERNEL=name))
        for name in ("c", "numpy")
    }
    assert len(outputs) == 1
