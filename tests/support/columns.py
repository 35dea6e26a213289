"""Columns in every layout, each with the plain keys that it stands for."""

import uuid
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

TEXT = [
    "",
    "a",
    "é😀",
    "a\0b",
    "twelve bytes",
    "thirteen byte",
    "x" * 31,
    "y" * 300,
    "a\n",
    "a",
] * 3
ENDED = [*TEXT, "a\0", "\0"]
BYTES = [*map(str.encode, ENDED), b"\xff"]
SIXTEEN = [bytes([n, 0] * 8) for n in range(20)]
UUIDS = [uuid.UUID(bytes=bytes(range(n, n + 16))) for n in range(0, 240, 20)]
SMALL = [0, 1, 9, 10, 99, 100, 127, 1] * 3
INTEGER_TYPES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


class OnlyTheInterface:
    """A column of some library that nobody here has heard of."""

    def __init__(self, column):
        self._column = column

    def __arrow_c_stream__(self, requested_schema=None):
        return self._column.__arrow_c_stream__(requested_schema)


def limits(name):
    return [*SMALL, int(np.iinfo(name).min), int(np.iinfo(name).max)]


def arrow_layouts(keys, kind):
    """A column as it is, at an offset, in chunks, and encoded in the two ways."""
    plain, padded = pa.array(keys, kind), pa.array([None] * 11 + keys + [None], kind)
    codes = pa.array([None, *range(11, 11 + len(keys))], pa.uint8())
    runs = pa.RunEndEncodedArray.from_arrays(
        pa.array(range(2, 2 * len(padded) + 1, 2), pa.int16()), padded
    )
    yield "", plain, keys
    yield " sliced", padded[11:-1], keys
    yield " chunked", pa.chunked_array([plain[:3], plain[:0], padded[14:-1]]), keys
    encoded = pa.DictionaryArray.from_arrays(codes, padded)[1:]
    others = pa.DictionaryArray.from_arrays(pa.array([1], pa.uint8()), plain)
    yield " dictionary", pa.chunked_array([encoded[:5], encoded[5:], others]), [*keys, keys[1]]
    yield " run ends", runs[23:-2], [key for key in keys for _ in range(2)][1:]


def columns():
    for name in INTEGER_TYPES:
        keys = limits(name)
        yield f"numpy {name}", np.array(keys, name), keys
        yield f"arrow {name}", pa.array(keys, name), keys
        yield f"pandas nullable {name}", pd.Series(pd.array(np.array(keys, name))), keys
        yield f"polars {name}", pl.Series(np.array(keys, name)), keys
    yield "numpy big-endian", np.array(SMALL, ">i4"), SMALL
    yield "numpy strided", np.array(SMALL)[::-2], SMALL[::-2]
    yield "numpy unmasked", np.ma.array(SMALL), SMALL
    yield "numpy long", np.arange(-20_000, 20_000) * 10**14, range(-2 * 10**18, 2 * 10**18, 10**14)
    yield "numpy U", np.array(TEXT), TEXT
    yield "numpy U big-endian and strided", np.array(TEXT, ">U300")[::3], TEXT[::3]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        stripping = np.char.array(["a ", "b"])
    yield "numpy chararray", stripping, ["a", "b"]
    yield "numpy V", np.array(SIXTEEN, "V16"), SIXTEEN
    yield "numpy StringDType", np.array(ENDED, "T"), ENDED
    uneven = [*map(str, range(3000)), "z" * 60_000]
    yield "numpy StringDType with a long key", np.array(uneven, "T"), uneven
    yield "numpy objects", np.array([*BYTES, 1, "a"], object), [*BYTES, 1, "a"]
    yield "numpy empty", np.array([]), []
    layouts = dict.fromkeys([pa.string(), pa.large_string(), pa.string_view()], ENDED)
    layouts |= dict.fromkeys([pa.binary(), pa.large_binary(), pa.binary_view()], BYTES)
    for kind, keys in (layouts | {pa.binary(16): SIXTEEN, pa.int32(): SMALL}).items():
        for layout, column, wanted in arrow_layouts(keys, kind):
            yield f"arrow {kind}{layout}", column, wanted
    many = [f"a key that is not short {n}" for n in range(40_000)]
    yield "arrow views in many buffers", pa.array(many, pa.string_view())[7:], many[7:]
    yield "arrow long runs", pc.run_end_encode(pa.array(sorted(SMALL * 999))), sorted(SMALL * 999)
    yield (
        "arrow uuid",
        pa.array([each.bytes for each in UUIDS], pa.uuid())[1:],
        [*map(str, UUIDS[1:])],
    )
    yield "arrow empty", pa.array([]), []
    yield "arrow interface", OnlyTheInterface(pa.chunked_array([ENDED, ENDED])), ENDED * 2
    for kind in ("object", "str", "string[python]", "string[pyarrow]", "category"):
        yield f"pandas {kind}", pd.Series(TEXT, dtype=kind, index=range(50, 80))[2:], TEXT[2:]
    yield "pandas bytes", pd.Series(BYTES), BYTES
    yield "pandas arrow bytes", pd.Series(BYTES, dtype="binary[pyarrow]"), BYTES
    yield "pandas index", pd.Index(TEXT), TEXT
    yield "pandas range", pd.RangeIndex(5), range(5)
    yield "pandas sparse", pd.Series(SMALL, dtype="Sparse[int]"), SMALL
    yield (
        "pandas sparse and large",
        pd.arrays.SparseArray(np.array([0, 2**64 - 1], "u8")),
        [0, 2**64 - 1],
    )
    yield "pandas with odd labels", pd.Series([1, 2], index=["levels", "shape"]), [1, 2]
    yield "polars extension", pl.Series(["a"]).ext.to(pl.Extension("my.id", pl.String)), ["a"]
    yield "pandas unused category", pd.Categorical([1, "a"], [1.5, "a", 1]), [1, "a"]
    for kind in (pl.String, pl.Categorical, pl.Enum(sorted({*ENDED})), pl.Object):
        yield f"polars {str(kind)[:4]}", pl.Series(ENDED, dtype=kind)[2:], ENDED[2:]
    yield "polars chunked bytes", pl.Series(BYTES).append(pl.Series(BYTES)), BYTES * 2
    yield "polars Int128", pl.Series([-(2**100), 1], dtype=pl.Int128), [-(2**100), 1]
    yield "uuids", UUIDS, [*map(str, UUIDS)]


def refusals():
    """Each is a batch, and what the error says."""
    holed = [*map(str, range(20_000)), None, "a"]
    for name, column in {
        "numpy objects": np.array(holed, object),
        "numpy StringDType": np.array(holed, np.dtypes.StringDType(na_object=None)),
        "numpy masked": np.ma.masked_equal(np.arange(20_002), 20_000),
        "numpy surrogate": np.array([each or "\ud800" for each in holed]),
        "arrow": pa.chunked_array([holed[:5], holed[5:]]),
        "arrow views": pa.array([None] * 3 + holed, pa.string_view())[3:],
        "arrow dictionary": pa.array(holed).dictionary_encode(),
        "arrow dictionary's values": pa.array(holed).dictionary_encode(null_encoding="encode"),
        "arrow run ends": pc.run_end_encode(pa.array(holed)),
        "pandas": pd.Series(holed),
        "pandas category": pd.Series(holed, dtype="category"),
        "pandas nullable": pd.Series([*range(20_000), None], dtype="Int64"),
        "polars": pl.Series(holed),
    }.items():
        yield f"a null in {name}", column, "position 20000 "
    for name, make in {
        "numpy": np.array,
        "pandas": pd.Series,
        "polars": pl.Series,
        "arrow": pa.array,
    }.items():
        yield f"floats in {name}", make([1.0, 2.0]), "position 0 .*float"
        yield f"booleans in {name}", make([True]), "position 0 .*bool"
        yield f"dates in {name}", make(np.array(["2020-01-01"], "datetime64[ns]")), "position 0 "
    data = {"id": ["a", "b"]}
    batch = pa.record_batch(data)
    tables = [pd.DataFrame(data), pl.DataFrame(data), pa.table(data), batch, np.ones((2, 1), int)]
    for table in [*tables, batch.to_struct_array(), OnlyTheInterface(pa.table(data))]:
        yield f"{type(table).__module__} {type(table).__name__}", table, "not a whole table"
    yield "a numpy string", np.str_("abc"), "put it in a list"


COLUMNS = {name: (column, list(keys)) for name, column, keys in columns()}
REFUSALS = {name: (batch, message) for name, batch, message in refusals()}
