"""Files as people save them give the same keys as a clean one, or a message with the remedy."""

import bz2
import gzip
import io
import json
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsbbf.cli.app import ExitError
from vsbbf.cli.flags import FileFlags
from vsbbf.cli.reading import raw
from vsbbf.cli.reading.batches import Tally
from vsbbf.cli.reading.keys import read_keys

KEYS = ["007", "zoë@example.com", 'Doe, J; "Jr"', "1e3"]
LINES = "".join(f"{key}\n" for key in KEYS)


def table(delimiter=",", header="id,Email,note"):
    cells = ['"Doe, J; ""Jr"""' if "Doe" in key else key for key in KEYS]
    rows = [header.split(","), *([str(n), cell, "x"] for n, cell in enumerate(cells))]
    return "".join(delimiter.join(row) + "\n" for row in rows)


OBJECTS = [{"id": n, "user": {"email": key}, "email": key} for n, key in enumerate(KEYS)]
CLEAN = {
    "keys.txt": (LINES, {}),
    "users.csv": (table(), {"column": "email"}),
    "users.tsv": (table("\t"), {"column": "email"}),
    "users.jsonl": (
        "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in OBJECTS),
        {"column": "email"},
    ),
    "users.json": (json.dumps(OBJECTS, indent=2), {"column": "User.email"}),
    "keys.json": (json.dumps(KEYS), {}),
}
SAVED = {
    "utf-8": str.encode,
    "marked utf-8": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", "\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "dos end": lambda text: text.encode() + b"\x1a",
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "joined gzip": lambda text: gzip.compress(text.encode()[:9]) + gzip.compress(text.encode()[9:]),
}


@pytest.fixture
def read(tmp_path):
    def read(name, content, **flags):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if column := flags.pop("column", None):
            flags["columns"] = [column] if isinstance(column, str) else column
        read.tally = Tally()
        return [
            key
            for batch in read_keys(FileFlags([path], **flags), None, read.tally)
            for key in batch.keys
        ]

    return read


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", CLEAN)
def test_however_it_was_saved(read, name, saved):
    text, flags = CLEAN[name]
    assert read(name, SAVED[saved](text), **flags) == KEYS


@given(st.sampled_from([*CLEAN]), st.sampled_from([*SAVED]), st.integers(40, 90))
def test_wherever_the_blocks_end(read, name, saved, block_bytes):
    text, flags = CLEAN[name]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raw, "BLOCK_BYTES", block_bytes)
        patch.setattr(raw, "_FIRST_BYTES", block_bytes)
        assert read(name, SAVED[saved](text), **flags) == KEYS


@given(
    st.lists(st.integers(-(10**30), 10**30) | st.text('a"\\\n]', min_size=2).map("k{}".format)),
    st.integers(8, 30),
)
def test_a_json_array_cut_anywhere(read, keys, block_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raw, "BLOCK_BYTES", block_bytes)
        patch.setattr(raw, "_FIRST_BYTES", block_bytes)
        assert read("keys.json", json.dumps(keys)) == [*map(str, keys)]


@pytest.mark.parametrize(
    "text",
    [
        table(";"),
        table("\t"),
        table("|"),
        "sep=;\n" + table(";"),
        '"sep=:"\n' + table(":"),
        "Users, exported today\n\n" + table(";"),
        "Email\n" + table(),
        "Email,,\n,,\n" + table() + ",,\n",
        table(header="ID,  EMAIL\u00a0,Note"),
        table(header='"id","Email","note\nmore"'),
        table().replace("x\n", "x,,\n"),
        table().replace(",x\n", "\n"),
        table().replace("x\n", '"two\nlines, and more"\n'),
    ],
)
def test_tables_as_spreadsheets_write_them(read, text):
    assert read("export.csv", text, column="email") == KEYS


def test_a_first_row_is_a_key_unless_it_is_known_to_be_a_header(read, capsys):
    assert read("a.csv", "email\n007\n") == ["email", "007"]
    assert "taking 'email' as a key" in capsys.readouterr().err
    assert read("a.csv", "email\n007\n", column="Email") == ["007"]
    assert read("a.csv", table(";"), column="2", header=True) == KEYS


def test_cleaning_is_explicit_and_empty_cells_are_counted(read, capsys):
    text = 'id,email\n1, "A, b"\n2,\n3\n4,Zoe\u0308\u00a0\n'
    assert read("a.csv", text, column="email", trim=True, lower=True, nfc=True) == ["a, b", "zoë"]
    assert (read.tally.empty, capsys.readouterr().err) == (2, "")
    assert read("a.txt", " A\nZoe\u0308\n") == [" A", "Zoe\u0308"]
    warnings = capsys.readouterr().err
    assert "--trim" in warnings
    assert "--nfc" in warnings


def test_code_pages_and_joined_files(read, capsys):
    assert read("a.txt", LINES.encode("cp1252"), encoding="cp1252") == KEYS
    assert read("a.txt", LINES.encode("utf-16-le"), encoding="utf-16-le") == KEYS
    assert read("a.txt", LINES.encode("utf-8-sig") * 2) == KEYS * 2
    assert capsys.readouterr().err == ""
    read("a.txt", LINES, encoding="cp1252")
    assert "looks like UTF-8" in capsys.readouterr().err
    read("a.txt", table())
    assert "pass --column if this is a table" in capsys.readouterr().err


def workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "column", "message"),
    [
        ("a.txt", LINES.encode("cp1252"), None, "a.txt, line 2: the byte 0xeb.*--encoding cp1252"),
        ("a.txt", "a\nb".encode("utf-16-le"), None, "--encoding utf-16-le"),
        ("a.xlsx", workbook(), None, "Excel workbook"),
        ("a.csv", workbook(), "email", "Excel workbook"),
        ("a.xls", "<html><table>", None, "HTML"),
        ("a.bz2", bz2.compress(b"a"), None, "bzcat"),
        ("a.gz", gzip.compress(b"a\nb\n")[:-5], None, "cut short"),
        ("a.gz", gzip.compress(b"a\nb\n")[:-8] + bytes(8), None, "damaged"),
        ("a.txt", "k" * 17_000_000, None, "line 1: a line is over the limit"),
        ("a.txt", json.dumps(KEYS), None, "looks like JSON.*--format"),
        ("a.csv", table(), None, "--column.*'id', 'Email', 'note'"),
        ("a.csv", table(), "mail", "no column 'mail'"),
        ("a.csv", "SKU;Price, EUR\n100;1,50\n", "1", "split at ',' or at ';'.*--delimiter"),
        ("a.csv", "Prices, May\n100;1,5\n200;2,75\n", "1", "--delimiter"),
        ("a.txt", "100\tDoe, J\n200\tRoe, K\n", "1", "--delimiter"),
        ("a.csv", "a,a\n1,2\n", "a", "several columns.*--column 1 or 2"),
        ("a.csv", "name,email\nDoe, J,a@b\n", "email", "line 2: this row has 3 cells"),
        ("a.csv", 'id,email\n1,"a\n2,b\n', "email", "line 2: a quote is never closed.*--no-quotes"),
        ("a.tsv", 'id\temail\n1\t"a" b\n', "email", "line 2: .*--no-quotes"),
        ("a.jsonl", '{"id": 1}\n{"id": 7.0}\n', "id", "line 2: .*a number with a fraction"),
        ("a.jsonl", '{"id": 1}\n{"id": \n{"id": 3}\n{}', "id", "not JSON"),
        ("a.jsonl", '{"id": 1}\n', "mail", "no value has the field 'mail'.*'id'"),
        ("a.json", '{"keys": ["a"]}', None, "choose one of 'keys'"),
        ("a.json", '["a", "b"', None, "cut short"),
        ("a.json", '["a" "b"]\n', None, "not JSON"),
        ("a.json", '["\\ud800"]', None, "lone surrogate"),
        ("a.json", "[" * 100_000, None, "nested too deeply"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_could_be_misread_is_refused_with_the_remedy(read, name, content, column, message):
    with pytest.raises(ExitError, match=message):
        read(name, content, column=column)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tsv", "100\tDoe, J\n200\tRoe, K\n"),
        ("a.csv", '100;"1,5"\n200;"2,75"\n'),
        ("a.csv", '100,"a;b"\n200,"c;d"\n'),
    ],
)
def test_quotes_or_the_files_name_settle_the_delimiter(read, name, text):
    assert read(name, text, column="1") == ["100", "200"]


def test_trailing_delimiters_do_not_make_data_a_header(read):
    assert read("a.csv", "email,name\na,Ann,\nb,Bob,\n", column="1", header=True) == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "text", "column", "warning"),
    [
        ("a.tsv", 'id\tsize\n1\t"5 inch\n2\t6"\n', "size", "--no-quotes"),
        ("a.csv", "id,name,email\n1,Ann,a@x\n2,b@x\n", "name", "line 3 have fewer than 3 cells"),
        ("a.txt", '"a"\n"b"\n', None, "--format csv"),
    ],
)
def test_what_may_not_be_meant_is_said(read, capsys, name, text, column, warning):
    read(name, text, column=column)
    assert warning in capsys.readouterr().err
