"""Keys come out of JSON from any depth, and lists inside it are streamed."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsbbf.cli.app import ExitError
from vsbbf.cli.reading import json_scanner
from vsbbf.cli.reading.batches import RecordOptions

RESPONSE = '{"id":"req-1","data":[{"id":"a"},{"id":"b","n":1.50}]}'

keys = st.integers(-(10**30), 10**30) | st.text('a"\\\n]', min_size=2).map("k{}".format)


@given(st.lists(keys), st.integers(8, 30))
def test_an_array_cut_anywhere(read, keys, block_bytes):
    assert read("keys.json", json.dumps(keys), block_bytes=block_bytes) == [*map(str, keys)]


@given(
    st.lists(st.lists(keys, max_size=4), max_size=4), st.integers(4, 30), st.sampled_from([None, 1])
)
def test_lists_inside_lists_cut_anywhere(read, pages, block_bytes, indent):
    document = {
        "before": {"pages": ["]"]},
        "pages": [{"n": -1e3, "of": {"items": [{"id": key} for key in page]}} for page in pages],
        "after": None,
    }
    text = json.dumps(document, indent=indent) * 2
    found = read("a.json", text, column="pages[].of.items[].id", block_bytes=block_bytes)
    assert found == [str(key) for page in pages for key in page] * 2


@pytest.mark.parametrize("block_bytes", range(1, 14))
def test_the_format_does_not_depend_on_how_much_has_arrived(read, block_bytes):
    assert read("a", '\n{\n "keys":\n ["a", "b"]}', block_bytes=block_bytes) == ["a", "b"]
    assert read("a", '[\n{"id": "a"}]', column="id", block_bytes=block_bytes) == ["a"]
    with pytest.raises(ExitError, match="looks like JSON"):
        read("a", '[\n"a",\n"b"]', block_bytes=block_bytes)


def test_a_field_that_a_list_has_too_gets_a_warning(read, capsys):
    assert read("a.json", RESPONSE, column="id") == ["req-1"]
    assert "--field 'data[].id'" in capsys.readouterr().err
    read("a.json", RESPONSE.replace("[", "[null,"), column="id")
    assert "--field 'data[].id'" in capsys.readouterr().err
    assert read("a.json", RESPONSE, column=".id") == ["req-1"]
    assert read("a.json", RESPONSE, column="data[].id", records=RecordOptions(True)) == ["a", "b"]
    assert read.records == ['{"id":"a"}', '{"id":"b","n":1.50}']
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("text", "field", "keys"),
    [
        ('{"keys": ["a", 17]}', None, ["a", "17"]),
        ('{"keys": []}', None, []),
        (RESPONSE, ".Data[].ID", ["a", "b"]),
        ('[{"id": "a"}]', "[].id", ["a"]),
        ('[{"tags": ["a", "b"]}, {"tags": []}, {}, {"tags": "c"}]', "tags[]", ["a", "b", "c"]),
        ('[["a"], ["b"]]', "[][]", ["a", "b"]),
        ('{"data": [{"t": 1, "u": "ann"}]}', ["data[].t", "data[].u"], ["1\tann"]),
        ('{"tags[]": "a", ".id": "b"}', ["tags[]", ".id"], ["a\tb"]),
    ],
)
def test_fields(read, text, field, keys):
    assert read("a.json", text, column=field) == keys


@pytest.mark.parametrize(
    ("text", "field", "message"),
    [
        (RESPONSE, None, r"'id', 'data\[\].id', 'data\[\].n' with --field"),
        (RESPONSE, "data", r"an array: choose one of 'data\[\].id'"),
        (RESPONSE, "data[]", r"an object: choose one of 'data\[\].id'"),
        (RESPONSE, "items[].id", r"no value has the field .*'data\[\].id'"),
        (RESPONSE, "data[].key", r"no value has the field .*'data\[\].id'"),
        (RESPONSE, ["id", "data[].id"], "the same list"),
        (RESPONSE[:-1], "data[].id", "cut short"),
        (RESPONSE[:-2], "data[].id", "cut short"),
        ('{"data" [1]}', "data[]", "not JSON"),
        ("{1: [1]}", "data[]", "not JSON"),
        ('{"data": [1,]}\n', "data[]", "not JSON"),
        ('[["a"]]', None, r"choose one of '\[\]\[\]'"),
    ],
)
def test_what_is_refused(read, text, field, message):
    with pytest.raises(ExitError, match=message):
        read("a.json", text, column=field)


def test_a_named_list_may_be_larger_than_any_one_value(read, monkeypatch):
    monkeypatch.setattr(json_scanner, "MAX_RECORD_CHARS", 500)
    text = json.dumps({"data": [{"id": n} for n in range(1000)]})
    assert len(read("a.json", text, column="data[].id", block_bytes=100)) == 1000
    with pytest.raises(ExitError, match=r"one value is over 500 .*data\[\].id"):
        read("a.json", text, column="id", block_bytes=100)
