"""Compressed files, archives, workbooks and Parquet give the same keys as plain text."""

import bz2
import datetime
import gzip
import io
import lzma
import random
import sys
import tarfile
import uuid
import zipfile
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import vsbbf
from vsbbf.cli.app import ExitError
from vsbbf.cli.reading import archives, raw, workbook
from vsbbf.cli.reading.batches import RecordOptions

TABLE = "id\temail\n1\tzoë@x.org\n2\tb, c\n".encode()
KEYS = ["zoë@x.org", "b, c"]
COMPRESSORS = {
    "gz": lambda data: gzip.compress(data, mtime=0),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return file.getvalue()


def xlsx(sheets, hidden=()):
    """A cell is a value, or a value with its number format."""
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        book.set_properties({"created": datetime.datetime(2020, 1, 1)})
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            if title in hidden:
                sheet.hide()
            for y, row in enumerate(rows):
                for x, cell in enumerate(row):
                    value, style = cell if isinstance(cell, tuple) else (cell, "General")
                    sheet.write(y, x, value, book.add_format({"num_format": style}))
    return file.getvalue()


def parquet(columns, **options):
    pq.write_table(pa.table(columns), file := io.BytesIO(), **options)
    return file.getvalue()


PACKED = {
    **{f"a.tsv.{suffix}": compress(TABLE) for suffix, compress in COMPRESSORS.items()},
    "a.zip": zipped({"d/": b"", "d/a.tsv": TABLE, "__MACOSX/d/._a.tsv": b"\0", ".DS_Store": b"\0"}),
    "b.zip": zipped({"a.tsv.gz": COMPRESSORS["gz"](TABLE)}),
    "a.tgz": COMPRESSORS["gz"](tarred({"./a.tsv": TABLE})),
    "a.xlsx": xlsx({"users": [["id", "email"], [1, KEYS[0]], [2, KEYS[1]]]}),
    "a.parquet": parquet({"id": [1, 2], "email": KEYS}),
}


@pytest.mark.parametrize("name", PACKED)
def test_each_kind_is_known_by_its_content(read, name):
    assert read(name, PACKED[name], column="Email") == KEYS
    assert read("download", PACKED[name], column="2", header=True, delimiter="tab") == KEYS
    assert read("a.gz", gzip.compress(PACKED[name]), column="email") == KEYS


@given(st.sampled_from([*COMPRESSORS]), st.integers(0, 2000), st.integers(12, 600))
def test_joined_streams_cut_anywhere(read, suffix, cut, block_bytes):
    keys, compress = [f"key{n % 7}" for n in range(400)], COMPRESSORS[suffix]
    data = "\n".join(keys).encode()
    packed = compress(data[:cut]) + compress(data[cut:]) + bytes(4)
    assert read("a", packed, block_bytes=block_bytes) == keys


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_a_damaged_second_stream_is_not_taken_for_the_end(read, suffix):
    packed = COMPRESSORS[suffix](b"a\nb\n")
    with pytest.raises(ExitError, match="cut short"):
        read("a", packed + packed[:-3])
    with pytest.raises(ExitError, match="damaged"):
        read("a", packed + b"?" + packed[1:])


@pytest.mark.parametrize("kind", raw.DECOMPRESSORS)
def test_a_small_file_unpacks_in_bounded_blocks(kind):
    compress = dict(zip(raw.DECOMPRESSORS, COMPRESSORS.values(), strict=True))[kind]
    sizes = [len(block) for block in raw.decompress(kind, iter([compress(b"a" * (2 << 20))]))]
    assert (sum(sizes), max(sizes)) == (2 << 20, raw.BLOCK_BYTES)


@pytest.mark.parametrize("name", PACKED)
def test_damage_gives_a_message_and_no_traceback(read, name):
    choices, whole = random.Random(0), PACKED[name]
    with pytest.raises(ExitError, match=r"cut short|damaged"):
        read(name, whole[:-9], column="email")
    for _ in range(40):
        damaged = bytearray(whole)
        damaged[choices.randrange(len(whole))] ^= 1 << choices.randrange(8)
        with suppress(ExitError):
            keys = read(name, bytes(damaged), column="email")
            assert keys == KEYS or name in ("a.parquet", "a.tsv.zst")  # These have no checksum.


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_of_several_files_needs_a_choice(read, pack):
    archive = pack({"README": b"read me\n", "ads/domains": b"a\n", "porn/domains": b"b\n"})
    with pytest.raises(ExitError, match=r"3 files: choose from 'README', 'ads/domains'.*--member"):
        read("a", archive)
    with pytest.raises(ExitError, match="no file 'urls'"):
        read("a", archive, member="urls")
    assert read("a", archive, member="ads/domains") == ["a"]
    assert read("a", archive, member="*/dom*") == read("a", archive, member="domains") == ["a", "b"]


def test_what_is_refused_inside_an_archive(read, monkeypatch):
    nested = b"a\n"
    for _ in range(5):
        nested = gzip.compress(nested)
    encrypted = bytearray(zipped({"a": b"a\n"}))
    encrypted[encrypted.index(b"PK\1\2") + 8] |= 1
    monkeypatch.setattr(archives, "MAX_COPY_BYTES", 1000)
    monkeypatch.setattr(workbook, "MAX_SHARED_BYTES", 1000)
    for content, message in [
        (zipped({"in.txt": b"a\n\xff\n"}), r"in\.txt in .*a, line 2: the byte 0xff"),
        (zipped({}), "no files"),
        (tarred({"a": b"a\n", "b": b"b\n"})[:1100], "damaged or cut short"),
        (tarred({"a": b"a\n"}) * 2, "damaged or cut short"),
        (zipped({"mimetype": b"", "content.xml": b""}), "office document"),
        (bytes(encrypted), "encrypted"),
        (nested, "more than 4 times"),
        (PACKED["a.tgz"], "temporary copy of over 1000 bytes"),
        (PACKED["a.xlsx"], "over 1000 bytes of text"),
    ]:
        with pytest.raises(ExitError, match=message):
            read("a", content)


def test_a_workbooks_cells_as_keys(read, capsys):
    cells = ["007", 7, 123456789012345.0, (501, "00000"), 0.1 + 0.2, 1e-7, True, "a\rb", "_x1024_"]
    rows = [
        ["Our users"],
        [],
        [None, "id", "n"],
        *([None, cell, 1] for cell in cells),
        [0, None, 2],
    ]
    keys = read("a.xlsx", xlsx({"users": rows, "empty": []}), column="id")
    assert keys == [
        "007",
        "7",
        "123456789012345",
        "00501",
        "0.3",
        "0.0000001",
        "TRUE",
        "a\rb",
        "_x1024_",
    ]
    assert (read.tally.empty, capsys.readouterr().err.count("warning")) == (1, 1)


@pytest.mark.parametrize(
    ("cell", "key", "warning"),
    [
        (1234567890123456789, "1234567890123460000", "keeps 15 digits"),
        ((78051120, "000-00-0000"), "78051120", "shown in the format '000-00-0000'"),
        ((datetime.date(2024, 2, 1), "dd/mm/yyyy"), "2024-02-01", "shown in the format"),
    ],
)
def test_a_cell_that_may_not_be_what_its_user_sees(read, capsys, cell, key, warning):
    assert read("a.xlsx", xlsx({"a": [["id"], [cell]]}), column="id") == [key]
    assert warning in capsys.readouterr().err


def test_a_workbook_of_several_sheets_needs_a_choice(read):
    sheets = {"May": [["id"], ["a"]], "June": [["id"], ["b"]]}
    with pytest.raises(ExitError, match="'May', 'June' with --sheet"):
        read("a.xlsx", xlsx(sheets), column="id")
    for sheet in ("june", "2"):
        assert read("a.xlsx", xlsx(sheets), column="id", sheet=sheet) == ["b"]
    assert read("a.xlsx", xlsx(sheets, hidden=["June"]), column="id") == ["a"]


def test_a_sheet_that_understates_its_size_is_read_whole(read):
    with zipfile.ZipFile(io.BytesIO(PACKED["a.xlsx"])) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"]
    assert b'ref="A1:B3"' in sheet
    parts["xl/worksheets/sheet1.xml"] = sheet.replace(b'ref="A1:B3"', b'ref="A1:B2"')
    assert read("a.xlsx", zipped(parts), column="email") == KEYS


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet"])
def test_rows_that_are_not_text_are_printed_as_csv(read, name):
    read(name, PACKED[name], column="email", records=RecordOptions(keep=True))
    assert [read.batches[0].heading, *read.records] == ["id,email", "1,zoë@x.org", '2,"b, c"']


@pytest.mark.parametrize(
    "column",
    [
        pa.array([2**64 - 1, 7], pa.uint64()),
        pa.array([b"\xff\0", b"a"]),
        pa.array(["a", "zoë"]).dictionary_encode(),
        pa.array([uuid.UUID(int=n).bytes for n in (1, 2)], pa.uuid()),
    ],
    ids=lambda column: str(column.type),
)
def test_a_parquet_column_gives_the_keys_that_python_would(read, column):
    ours, theirs = (vsbbf.Filter(capacity=100, error_rate=1e-9) for _ in range(2))
    ours.add_many(read("a.parquet", parquet({"id": column}, row_group_size=1)))
    theirs.add_many(column.to_pylist())
    assert ours.to_bytes() == theirs.to_bytes()


def test_parquet_with_nulls_structs_and_types_that_are_no_keys(read, monkeypatch):
    users = [{"id": 1, "tags": ["x"]}, None, {"id": 3, "tags": None}]
    content = parquet({"user": users, "day": [datetime.date(2024, 2, 1)] * 3, "price": [1.5] * 3})
    assert (read("a", content, column="user.id"), read.tally.empty) == (["1", "3"], 1)
    assert read("a", content, column=["day", "user.id"])[0] == "2024-02-01\t1"
    read("a", content, column="user.id", records=RecordOptions(keep=True))
    assert read.records[0] == '1,"[""x""]",2024-02-01,1.5'
    for column, message in [("price", "of type double"), (None, "'user.id', 'user.tags', 'day'")]:
        with pytest.raises(ExitError, match=message):
            read("a", content, column=column)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ExitError, match="needs pyarrow"):
        read("a", content)
