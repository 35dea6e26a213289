import enum
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import vsbbf
from tests.support.server import environment
from vsbbf import Filter, InvalidKeyError


def test_it_reads_like_a_set(each_kernel):
    seen = Filter(capacity=1000)
    assert (seen.add("a"), seen.add("a")) == (True, False)
    assert ("a" in seen, "b" in seen) == (True, False)
    assert seen.add_many(key for key in "abcb") == [False, True, True, False]
    assert seen.contains_many(["c", "d"]) == [True, False]
    assert seen.add_many([]) == seen.contains_many(iter([])) == []
    stats = seen.stats()
    assert (stats.count, stats.inserted_keys, stats.queried_keys, stats.present_keys) == (
        3,
        6,
        4,
        2,
    )


def test_text_bytes_and_integers_are_the_same_keys(each_kernel):
    class Colour(enum.StrEnum):
        RED = "red"

    seen = Filter(capacity=1000)
    seen.add_many([17, "é", b"", 10**30, Colour.RED, np.int64(-4), np.str_("s")])
    same = ["17", "é".encode(), "", str(10**30), "red", b"-4", "s"]
    assert all(seen.contains_many(same))
    assert not any(seen.contains_many(["017", "e\u0301", " ", "17 "]))


@pytest.mark.parametrize("bad", [None, 1.0, True, np.True_, "\ud800", ["a"], bytearray(b"a")])
def test_a_bad_key_is_named_and_nothing_is_inserted(bad, each_kernel):
    seen = Filter(capacity=1000)
    with pytest.raises(InvalidKeyError, match="position 20000 "):
        seen.add_many(iter([*range(20_000), bad]))
    assert seen.stats().count == 0


@pytest.mark.parametrize("single", ["abc", b"abc", bytearray(b"abc")])
def test_a_bare_string_is_no_batch(single):
    with pytest.raises(InvalidKeyError, match="put it in a list"):
        Filter(capacity=10).add_many(single)


def test_threads_never_miss_a_key_beside_growth_shrinking_merging_and_swapping():
    live, spare = Filter(capacity=100), Filter(capacity=100)
    for each in (live, spare):
        each.add_many(range(50_000))

    def insert(start):
        return sum(live.add_many(range(start, start + 30_000)))

    def reshape():
        spare.merge(live)
        for _ in range(200):
            live.swap(spare)
        live.shrink(memory=live.stats().memory_bytes // 2)

    with ThreadPoolExecutor(4) as pool:
        changes = [pool.submit(insert, 50_000) for _ in range(3)]
        assert 29_000 < sum(change.result() for change in changes) <= 30_000
        reshaping = pool.submit(reshape)
        while True:
            assert all(live.contains_many(range(50_000)))
            if reshaping.done():
                break
        reshaping.result()
    assert all(live.contains_many(range(80_000)))


def test_without_the_c_kernel_it_warns_and_works():
    script = (
        "import sys; sys.modules['vsbbf.kernel._native'] = None\n"
        "import vsbbf; f = vsbbf.Filter(capacity=9); f.add('a'); print('a' in f, 'b' in f)"
    )
    env = environment(VSBBF_KERNEL="")
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout == "True False\n"
    assert "slower numpy kernel" in done.stderr


def test_every_public_name_resolves():
    assert [getattr(vsbbf, name).__name__ for name in vsbbf.__all__] == vsbbf.__all__
