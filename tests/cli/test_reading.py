"""Files as people save them give the same keys as a clean one, or a message with the remedy."""

import gzip
import json
import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vsbbf.cli.app import ExitError
from vsbbf.cli.flags import Format
from vsbbf.cli.reading.batches import RecordOptions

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
    "body": (json.dumps({"keys": KEYS}, indent=1), {}),
    "page.json": (json.dumps({"n": 4, "data": OBJECTS}, indent=1), {"column": "data[].user.email"}),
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


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", CLEAN)
def test_however_it_was_saved(read, name, saved):
    text, flags = CLEAN[name]
    assert read(name, SAVED[saved](text), **flags) == KEYS


@given(st.sampled_from([*CLEAN]), st.sampled_from([*SAVED]), st.integers(40, 90))
def test_wherever_the_blocks_end(read, name, saved, block_bytes):
    text, flags = CLEAN[name]
    assert read(name, SAVED[saved](text), block_bytes=block_bytes, **flags) == KEYS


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


@pytest.mark.parametrize(
    ("name", "content", "column", "message"),
    [
        ("a.txt", LINES.encode("cp1252"), None, "a.txt, line 2: the byte 0xeb.*--encoding cp1252"),
        ("a.txt", "a\nb".encode("utf-16-le"), None, "--encoding utf-16-le"),
        ("a.xls", b"\xd0\xcf\x11\xe0", None, "old or encrypted Excel workbook"),
        ("a.xls", "<html><table>", None, "HTML"),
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
        (
            "a.csv",
            'id,n\n1,"a\n' + ("b" * 999 + "\n") * 18_000 + '"',
            "id",
            "line 2: .*never closed",
        ),
        ("a.tsv", 'id\temail\n1\t"a" b\n', "email", "line 2: .*--no-quotes"),
        ("a.jsonl", '{"id": 1}\n{"id": 7.0}\n', "id", "line 2: .*a number with a fraction"),
        ("a.jsonl", '{"id": 1}\n{"id": \n{"id": 3}\n{}', "id", "not JSON"),
        ("a.jsonl", '{"id": 1}\n', "mail", "no value has the field 'mail'.*'id'"),
        ("a.json", '{"ids": ["a"]}', None, r"choose one of 'ids\[\]'"),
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
        ("a.csv", 'id,size\n1,"5 inch\n2,6"\n', "id", "--no-quotes"),
        ("a.csv", 'id,t\n1,"A\n2,b, c\n3,d, e\n4,f"\n', "id", "--no-quotes"),
        ("a.tsv", 'id\tt\tn\n1\t"A\n2\tb\n3\tc"\n4\td\te\n', "id", "--no-quotes"),
        ("a.csv", "a,b\n1,x\n", "a,b", "--column once for each"),
        ("a.csv", "a,b\n1,x\n,y\n", ["a", "b"], "an empty part"),
        ("a.csv", 'size\n"5 inch\n6"\n', "size", "--no-quotes"),
        ("a.csv", "id,n\n7,1\n1.23457E+15,2\n", "id", "'1.23457E+15' are numbers that a spread"),
        ("a.csv", "id;n\n1,23457E+15;2\n", "id", "a spreadsheet has damaged"),
        ("a.txt", "4e+12\n", None, "a spreadsheet has damaged"),
        ("a.csv", "id,n\n12.0,2\n", "id", "given a fraction"),
        ("a.csv", 'id,n\n#N/A,2\n"=""007""",3\n', "id", "Excel formulas"),
        ("a.csv", "id,n\n#N/A,2\n", "id", "error values"),
        ("a.csv", "id,n\n1,2\n# 1 entry\n", "id", "--comment '#'"),
        ("a.csv", "a,b\nx\ty,z\n", ["a", "b"], "--separator"),
        ("a.csv", "id,name,email\n1,Ann,a@x\n2,b@x\n", "name", "line 3 have fewer than 3 cells"),
        ("a.txt", '"a"\n"b"\n', None, "--format csv"),
    ],
)
def test_what_may_not_be_meant_is_said(read, capsys, name, text, column, warning):
    read(name, text, column=column)
    assert warning in capsys.readouterr().err


def test_ordinary_keys_get_no_warning(read, capsys):
    for keys in (
        ["user:1", "user:2"],
        ["2001:db8::1", "10.0.0.1", "1.5", "2e5", "+15550100"],
        ["https://a.example/?q=1+1#top", "a+1e+15@x.org"],
        ["Ann Lee", "Bob Roe"],
        ["x" * 255 + " mustard"],
    ):
        assert read("a.txt", "\n".join(keys)) == keys
    assert capsys.readouterr().err == ""


STRAY = 'id\ttitle\n1\t"Untitled\n2\tplain\n3\tRemix 12"\n4\tlast\n'


@pytest.mark.parametrize(
    "text",
    [
        STRAY,
        STRAY.replace("\t", ","),
        STRAY.replace("\t", "|"),
        STRAY.replace("plain\n", "plain\n\n"),
        'title\tid\n"Untitled\t1\nplain\t2\nRemix 12"\t3\nlast\t4\n',
        'a\tb\tid\n"x\ty"\t1\nx\ty\t2\nx\ty\t3\nx\ty\t4\n',
    ],
)
def test_rows_do_not_vanish_inside_a_stray_quote(read, text):
    with pytest.raises(ExitError, match=r"line 2: .*--no-quotes.*--quotes"):
        read("a.txt", text, column="id")
    assert read("a.txt", text, column="id", quotes=False) == ["1", "2", "3", "4"]


def test_a_value_that_does_span_lines_still_reads(read, capsys):
    assert read("a.tsv", STRAY, column="id", quotes=True) == ["1", "4"]
    assert read("a.tsv", 'id\tnote\n1\t"two\nlines"\n2\t\n', column="id") == ["1", "2"]
    assert capsys.readouterr().err == ""
    assert read("a.csv", 'id,at\n1,"1 Main St\nTown, ST\nFlat 1, B"\n2,\n', column="id") == [
        "1",
        "2",
    ]


@pytest.mark.parametrize(
    ("text", "column", "flags", "keys"),
    [
        (",email\n0,a@x.org\n", "2", {}, ["a@x.org"]),
        (",email\n0,a@x.org\n", "1", {}, ["0"]),
        (",,name\n0,1,ann\n", "3", {}, ["ann"]),
        ("name,\nann,x\nbob,y\n", "1", {}, ["ann", "bob"]),
        ("e-mail address,,\na@x.org,1,2\n", "1", {}, ["a@x.org"]),
        ("first name,\nann,x\n", "1", {}, ["ann"]),
        ("name\n1,ann\n2,bob\n", "2", {}, ["ann", "bob"]),
        ("row number,\nx,ann\n", "2", {"skip_lines": 0}, ["ann"]),
        ("Our users,\nid,email\n1,a@x.org\n", "2", {}, ["a@x.org"]),
        ("Users\n\nid,email\n1,a@x.org\n", "2", {"skip_lines": 2}, ["a@x.org"]),
    ],
)
def test_a_header_is_not_taken_for_a_title(read, text, column, flags, keys):
    assert read("a.csv", text, column=column, header=True, **flags) == keys


def test_lines_keep_their_numbers_after_skipped_ones(read):
    with pytest.raises(ExitError, match="line 4: this row has 3 cells"):
        read("a.csv", "x\ny\nid,n\n1,2,3\n", column="id", skip_lines=2, block_bytes=3)


def test_a_composite_key_joins_its_cleaned_parts_in_the_order_of_the_flags(read):
    text = "tenant,user,n\n1, Ann ,x\n2,,x\n,,x\n,bob,x\n"
    keys = read("a.csv", text, column=["user", "1"], trim=True, lower=True)
    assert (keys, read.tally.empty) == (["ann\t1", "\t2", "bob\t"], 1)
    assert read("a.csv", "t,u\n1,ann\n", column=["t", "u"], separator=":") == ["1:ann"]
    assert read("a.jsonl", '{"t": 1, "u": {"id": "ann"}}\n', column=["t", "u.id"]) == ["1\tann"]
    with pytest.raises(ExitError, match="no column 'usr'"):
        read("a.csv", text, column=["tenant", "usr"])


def test_comments_in_a_table(read):
    text = (
        "# note, and more\n" * 150 + '# id,url\n#\n1,a #1\n# a "quote\n2,"b\n# kept"\n# 2 entries\n'
    )
    assert read("a.csv", text, column=["id", "url"], comments=["#"]) == ["1\ta #1", "2\tb\n# kept"]
    assert read.tally.empty == 0
    assert read("a.csv", text, column="1", comments=["#"]) == ["1", "2"]


@pytest.mark.parametrize(
    ("content", "advice", "wrong", "flags", "keys"),
    [
        (b"./a\0./b c\0", "pass -0", "--encoding", {"null": True}, ["./a", "./b c"]),
        (b"./\xff\0./a\r\nb\0", "pass -0", "--enc", {"null": True}, [b"./\xff", b"./a\r\nb"]),
        (b"a\0b\0", "-0 if NULs .* or else --encoding", "--bytes", {"null": True}, ["a", "b"]),
        (
            b"zo\xc3\xab\r\na\xff\r\n",
            "--bytes",
            "--enc",
            {"raw_bytes": True},
            [b"zo\xc3\xab", b"a\xff"],
        ),
        (
            b"a\xff\nzo\xc3\xab\n",
            "--bytes",
            "--enc",
            {"raw_bytes": True},
            [b"a\xff", b"zo\xc3\xab"],
        ),
        (b"a\nb\0\0\0c\nd\n", "--bytes", "--enc| -0", {"raw_bytes": True}, ["a", "b\0\0\0c", "d"]),
        (
            b"a\nzo\xeb\n",
            "cp1252, this reads 'zoë'.*--bytes",
            " -0",
            {"encoding": "cp1252"},
            ["a", "zoë"],
        ),
        *(
            (
                "zoë\n語\n".encode(each),
                f"--encoding {each}",
                "cp1252| -0",
                {"encoding": each},
                ["zoë", "語"],
            )
            for each in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        ),
    ],
)
def test_advice_on_bytes_is_right_when_it_is_followed(read, content, advice, wrong, flags, keys):
    with pytest.raises(ExitError, match=advice) as refusal:
        read("a.txt", content)
    assert not re.search(wrong, str(refusal.value))
    assert read("a.txt", content, **flags) == keys


def test_the_wrong_one_of_the_two_raw_flags_is_pointed_out(read, capsys):
    read("a", b"./a\0./b c\0", raw_bytes=True)
    assert "pass -0" in capsys.readouterr().err
    read("a", b"a\nb\nc", null=True)
    assert "one key of it all" in capsys.readouterr().err


def test_utf8_is_recognised_far_from_the_stray_byte(read, capsys):
    filler = b"key\n" * 100
    with pytest.raises(ExitError, match=r"line 102: .*the rest is, so mend this line"):
        read("a.txt", "zoë\n".encode() + filler + b"\xff\n", block_bytes=64)
    read("a.txt", b"\xff\n" + filler + "zoë\n".encode(), block_bytes=64, encoding="cp1252")
    assert "would garble its accents" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"delimiter": "::"}, "one character, tab or whitespace"),
        ({"format": "hosts", "column": "1"}, "--format hosts has no columns"),
        ({"null": True, "column": "1"}, "-0 reads lists"),
        ({"raw_bytes": True, "encoding": "cp1252"}, "either --bytes or --encoding"),
        ({"comments": [""]}, "--comment needs"),
        ({"skip_lines": -1}, "negative"),
    ],
)
def test_flags_that_make_no_sense(read, flags, message):
    with pytest.raises(ExitError, match=message) as refusal:
        read("a.txt", "a\n", **flags)
    assert refusal.value.exit_code == 2


@pytest.mark.parametrize(
    ("name", "text", "keys"),
    [
        ("a.jsonl", '"a"\n"b"\n17\n', ["a", "b", "17"]),
        ("a.ndjson", '17\n"a"\n', ["17", "a"]),
        ("a.json", '["a", "b"]', ["a", "b"]),
        ("a.jsonl", '{"keys": ["a"]}\n{"keys": ["b"]}\n', ["a", "b"]),
        ("a.csv", '"a"\n"b, c"\n', ["a", "b, c"]),
        ("a.tsv", '"a"\nb\n', ["a", "b"]),
        ("a.txt", '"a"\n"b"\n', ['"a"', '"b"']),
        ("hosts", "0.0.0.0 a.example\n", ["a.example"]),
        ("a.txt", "||a.example^\n", ["a.example"]),
    ],
)
def test_one_file_gives_the_same_keys_to_every_command(read, name, text, keys):
    for records in (None, RecordOptions(keep=True), RecordOptions(keep=True, whole_rows=True)):
        assert read(name, text, records=records) == keys


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "a,b\n1,2\n"),
        ("a.csv", "url\nhttp://a\nhttp://b/?q=1,2\n"),
        ("a.jsonl", '{"a": 1}\n{"a": 2}\n'),
        ("a.jsonl", '1\n{"a": 2}\n2.50\n'),
        ("a.jsonl", '{"keys": ["a"], "id": 1}\n{"id": 2}\n'),
        ("log", '{"a": 1}\nplain\n'),
    ],
)
def test_dedupe_takes_whole_lines_only_where_the_others_ask_for_a_column(read, name, text):
    assert read(name, text, records=RecordOptions(whole_rows=True)) == text.splitlines()
    with pytest.raises(ExitError, match=r"--column|--field|--format lines"):
        read(name, text)


def test_rows_without_a_key_can_be_kept(read):
    keeping = RecordOptions(keep=True, keep_empty=True)
    assert read("a.csv", "id,n\n,1\n7,2\n ,3\n", column="id", records=keeping) == ["7"]
    assert (read.records, read.batches[0].has_key) == ([",1", "7,2", " ,3"], [False, True, False])
    assert read.tally.empty == 0


@given(
    st.lists(st.sampled_from([*'ab1,;\t "\n\r#:[]{}\0é', "\n\n", '"keys":', "0.0.0.0 ", "||"])),
    st.sampled_from(["a.txt", "a.csv", "a.tsv", "a.json", "a.jsonl"]),
    st.sampled_from([None, "1", "2", "a", "a[]", ["a", "b"], ["2", "a"]]),
    st.fixed_dictionaries(
        {},
        optional={
            "header": st.booleans(),
            "comments": st.just(["#"]),
            "delimiter": st.sampled_from(["whitespace", ":"]),
            "skip_lines": st.just(1),
            "raw_bytes": st.just(True),
            "format": st.sampled_from(Format),
            "records": st.builds(RecordOptions, st.just(True), st.booleans(), st.booleans()),
        },
    ),
)
@settings(max_examples=400)
def test_any_text_gives_keys_with_their_records_or_a_message(read, parts, name, column, flags):
    with suppress(ExitError):
        read(name, "".join(parts), column=column, **flags)
        for batch in read.batches:
            assert all(key.strip() for key in batch.keys)
            if "records" in flags:
                has_key = batch.has_key or [True] * len(batch.keys)
                assert (len(batch.records), sum(has_key)) == (len(has_key), len(batch.keys))
