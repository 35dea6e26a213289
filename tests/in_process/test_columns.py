"""Each test loops over its columns, so that only a process that runs one loads their libraries."""

import gc
import subprocess
import sys

import numpy as np
import pytest

from vsbbf import Filter, FilterFullError, InvalidKeyError, kernel
from vsbbf.in_process import arrow_columns, numpy_columns
from vsbbf.in_process.columns import digest_batch
from vsbbf.kernel.keys import digest_all


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    for module in (arrow_columns, numpy_columns):
        monkeypatch.setattr(module, "PART_KEYS", 4999)


def test_every_layout_gives_the_digests_of_its_plain_keys(each_kernel):
    from tests.support.columns import COLUMNS

    wrong = [
        name
        for name, (column, keys) in COLUMNS.items()
        if b"".join(digest_batch(column)) != digest_all(keys)
    ]
    assert wrong == []


def test_no_python_object_is_made_for_a_key(monkeypatch):
    from tests.support.columns import COLUMNS

    through_objects, hash_keys = set(), kernel.hash_keys
    for name, (column, _) in COLUMNS.items():
        monkeypatch.setattr(
            kernel, "hash_keys", lambda *a, name=name: through_objects.add(name) or hash_keys(*a)
        )
        list(digest_batch(column))
    # Only the first three hold no objects to begin with.
    assert through_objects == {
        *(
            "numpy chararray",
            "polars Int128",
            "polars extension",
            "numpy objects",
            "polars Obje",
            "uuids",
        ),
        *("pandas object", "pandas string[python]", "pandas bytes", "pandas unused category"),
    }


def test_nulls_floats_and_tables_are_refused_and_nothing_is_inserted():
    from tests.support.columns import REFUSALS

    subject = Filter(capacity=9)
    for batch, message in REFUSALS.values():
        for call in (subject.add_many, subject.contains_many):
            with pytest.raises(InvalidKeyError, match=message):
                call(batch)
    assert subject.stats().count == 0


def test_integers_that_a_missing_value_made_floats_are_refused_at_that_value():
    import pandas as pd

    with pytest.raises(InvalidKeyError, match="position 2 is null"):
        Filter(capacity=9).add_many(pd.Series([1, 2, None]))


def test_arrows_memory_is_given_back_also_after_a_refusal():
    import pyarrow as pa

    gc.collect()
    before, subject = pa.total_allocated_bytes(), Filter(capacity=9999)
    for make in (pa.array, lambda keys: pa.chunked_array([keys, keys]).dictionary_encode()):
        subject.add_many(make(["a", "b"]))
        with pytest.raises(InvalidKeyError):
            subject.add_many(make(["a", None]))
    gc.collect()
    assert pa.total_allocated_bytes() == before


def test_numpys_s_type_warns_since_it_drops_trailing_nuls():
    subject = Filter(capacity=9)
    with pytest.warns(RuntimeWarning, match="NUL") as caught:
        subject.add_many(np.array([b"a\0b", b"c\0", b""]))
    assert caught[0].filename == __file__
    assert subject.contains_many([b"a\0b", b"c", b"", b"c\0"]) == [True, True, True, False]


def test_a_long_column_is_taken_whole_or_not_at_all_by_a_filter_that_rejects():
    subject = Filter(capacity=20_000, on_full="reject")
    with pytest.raises(FilterFullError):
        subject.add_many(np.arange(40_000))
    assert subject.stats().count == 0


def test_the_answers_as_an_array():
    subject = Filter(capacity=9)
    added = subject.add_many(np.array([1, 2, 1]), as_array=True)
    assert (added.dtype, added.tolist(), added.flags.writeable) == (bool, [True, True, False], True)
    assert subject.contains_many([2, 3], as_array=True).tolist() == [True, False]
    assert subject.add_many(np.arange(40_000) % 4).count(True) == 2
    assert subject.contains_many(np.arange(40_000) % 4).count(True) == 40_000
    assert subject.contains_many([], as_array=True).shape == (0,)


def test_pandas_and_polars_need_no_pyarrow_and_nothing_else_needs_them():
    script = (
        "import sys, vsbbf; sys.modules['pyarrow'] = None\n"
        "f = vsbbf.Filter(capacity=9); f.add_many(range(2))\n"
        "assert not {'pandas', 'polars'} & set(sys.modules)\n"
        "import pandas, polars\n"
        "for keys in (['1', 'a'], [1, 2]):\n"
        "    for column in (pandas.Series(keys), pandas.Categorical(keys), polars.Series(keys)):\n"
        "        assert f.contains_many(column) == [True, False]"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
