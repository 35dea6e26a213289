"""An exact filter's file: its bytes, what reads it, and what is refused."""

import zlib
from io import BytesIO
from pathlib import Path

import pytest

from tests.support.exact import crafted, members, until
from tests.support.stores import exported, import_bytes, opened
from vsbbf import Filter
from vsbbf.errors import InvalidFileError, InvalidSpecError, OverBudgetError, StorageError
from vsbbf.filter.format.exact_file import ExactHeader, encode_file
from vsbbf.filter.sizing.plan import make_plan
from vsbbf.filter.spec import parse_spec
from vsbbf.store.store import Store

GOLDEN = Path(__file__).parents[1] / "golden/exact-v2.vsbbf"
"""It was created for 10 keys at 1%, rebuilt at 0.1%, and has the keys 0 to 99."""
PLAN = make_plan(parse_spec(0, capacity=10, exact=True))


def file_of(pairs, plan=PLAN):
    return b"".join(encode_file(ExactHeader(plan, plan, len(pairs)), [crafted(pairs)]))


def with_field(offset, value):
    header = bytearray(file_of([])[:124])
    header[offset : offset + len(value)] = value
    return bytes(header) + zlib.crc32(header).to_bytes(4, "little")


GOOD, LONG = file_of([(1, 1), (1, 2)]), [(n, 0) for n in range(65_537)]
BAD = {
    "truncated": [GOOD[:-1], GOOD[:128], GOOD[:60]],
    "padded": [GOOD + b"\0"],
    "checksum": [GOOD[:130] + b"x" + GOOD[131:], GOOD[:20] + b"x" + GOOD[21:]],
    "ascending order": [
        *map(file_of, ([(2, 0), (1, 9)], [(1, 2), (1, 1)], [(1, 1), (1, 1)])),
        file_of([*LONG[:-1], LONG[-2]]),
    ],
    "impossible": [
        with_field(16, bytes(8)),
        with_field(57, bytes(8)),
        with_field(81, b"\3"),
        with_field(82, b"\xff" * 8),
        with_field(100, b"\1"),
    ],
    "upgrade vsbbf": [with_field(8, b"\3")],
}


async def test_the_released_file_imports_and_exports_unchanged(data):
    async with opened(data) as store:
        stats, _ = await import_bytes(store, "a", GOLDEN.read_bytes(), declares_size=True)
        assert (stats.exact, stats.error_rate, stats.capacity, stats.runs) == (True, 0.001, 111, 1)
        assert await members(store, "a", range(5000)) == {*range(100)}
        assert await exported(store.export("a")) == GOLDEN.read_bytes()
        await import_bytes(store, "long", file_of(LONG))
        assert await exported(store.export("long")) == file_of(LONG)


def test_in_process_it_becomes_an_ordinary_filter_with_every_key():
    stream = BytesIO(GOLDEN.read_bytes() + b"more")
    for loaded in (
        Filter.load(GOLDEN),
        Filter.from_bytes(GOLDEN.read_bytes()),
        Filter.load(stream),
    ):
        assert all(loaded.contains_many(range(100)))
        assert sum(loaded.contains_many(range(100, 10_100))) < 30
        assert (loaded.stats().error_rate, loaded.add("new")) == (0.001, True)
    assert stream.read() == b"more"
    with pytest.raises(InvalidFileError, match="no bits, so it cannot be mapped"):
        Filter.load(GOLDEN, mmap=True)


@pytest.mark.parametrize("cause", BAD)
async def test_a_bad_file_is_refused_and_leaves_nothing(small, data, cause):
    async with opened(data) as store:
        for file in BAD[cause]:
            for declares_size in (False, True):
                with pytest.raises(InvalidFileError, match=cause):
                    await import_bytes(store, "a", file, declares_size)
            with pytest.raises(InvalidFileError, match=cause):
                Filter.from_bytes(file)
        assert (await store.server_stats()).used_bytes == 0
        await until(lambda: not any(data.glob("filters/*")))


async def test_a_file_that_cannot_fit_is_refused_early(data):
    huge = make_plan(parse_spec(0, capacity=10**10, exact=True))
    async with opened(data, budget=1 << 20) as store:
        with pytest.raises(OverBudgetError):
            await import_bytes(store, "a", file_of([], huge))
        chunks = encode_file(ExactHeader(PLAN, PLAN, 10**13), [crafted(LONG)])
        with pytest.raises(StorageError, match="No space"):
            await import_bytes(store, "a", next(chunks) + next(chunks))
    await (store := Store(1 << 20)).open()
    with pytest.raises(InvalidSpecError, match="--no-persist"):
        await import_bytes(store, "a", GOOD)
    await store.close()
