import json

import mmh3
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.wire import decode, prefixed
from vsbbf.errors import InvalidKeyError, InvalidRequestError, TooLargeError
from vsbbf.http.decoding import json_keys, key_codecs

tricky_text = st.text(st.sampled_from('a,"\\[]{} \né😀'), max_size=8)
json_batches = st.lists(st.text() | tricky_text | st.integers(-(10**30), 10**30), max_size=40)


def decode_json(body, piece_bytes=json_keys.PIECE_BYTES):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_keys, "PIECE_BYTES", piece_bytes)
        return decode(json_keys.decode_json, body)


def digests(keys):
    return b"".join(mmh3.hash_bytes(k if isinstance(k, bytes) else str(k).encode()) for k in keys)


@given(json_batches, st.booleans(), st.sampled_from([None, 2]), st.integers(1, 400))
def test_json_gives_the_same_keys_wherever_it_is_cut(keys, escaped, indent, piece_bytes):
    body = json.dumps({"keys": keys}, ensure_ascii=escaped, indent=indent).encode()
    assert decode_json(body, piece_bytes) == decode_json(bytearray(body)) == digests(keys)


@given(json_batches, st.data(), st.integers(1, 400))
def test_damaged_json_is_read_as_the_standard_library_reads_it_or_refused(keys, data, piece_bytes):
    body = json.dumps({"keys": keys}).encode()
    at = data.draw(st.integers(0, len(body)))
    junk = data.draw(st.sampled_from([b"", b",", b"]", b'"', b"0", b"[", b"}", b"\\", b"\xff"]))
    body = body[:at] + junk + body[at + data.draw(st.integers(0, 2)) :]
    try:
        parsed = json.loads(body.decode())
        valid = list(parsed) == ["keys"] and all(type(k) in (str, int) for k in parsed["keys"])
        expected = digests(parsed["keys"]) if valid else None
    except (ValueError, TypeError):
        expected = None
    if expected is None:
        with pytest.raises((InvalidKeyError, InvalidRequestError)):
            decode_json(body, piece_bytes)
    else:
        assert decode_json(body, piece_bytes) == expected


@pytest.mark.parametrize("piece_bytes", [100, 10**6])
@pytest.mark.parametrize(
    ("literal", "kind"),
    [
        (b"null", "null"),
        (b"1.0", "a float"),
        (b"1e3", "a float"),
        (b"NaN", "a float"),
        (b"true", "a boolean"),
        (b'"\\ud800"', "text with a lone surrogate"),
        (b'"\xff"', "not a well-formed JSON string"),
        (b"[" * 100_000, "an array"),
        (b"{}", "an object"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_json_key_is_named_by_position(literal, kind, piece_bytes):
    with pytest.raises(InvalidKeyError, match=f"position 1000 is {kind}"):
        decode_json(b'{"keys":[' + b'"a",' * 1000 + literal + b',"b"]}', piece_bytes)


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b'["a"]',
        b'{"key":["a"]}',
        b'{"keys":"a"}',
        b'{"keys":["a",]}',
        b'{"keys":["a"]',
        b'{"keys":["a"],"keys":["b"]}',
        b'{"keys":["a"]}{"keys":["b"]}',
    ],
)
def test_any_other_form_of_json_is_refused(body):
    with pytest.raises(InvalidRequestError, match="the body must be"):
        decode_json(body)


def test_json_as_other_writers_spell_it():
    assert decode_json(b'\xef\xbb\xbf { "\\u006beys" : [ -0 , "\\/" ] }\r\n') == digests([0, "/"])


@pytest.mark.parametrize(
    ("body", "keys"),
    [
        (b"", []),
        (b"\n", [""]),
        (b"a\nb", ["a", "b"]),
        (b"a\r\nb\r\n", ["a", "b"]),
        (b"a\r\nb\r", ["a", "b"]),
        (b" a \n\n\0\n", [" a ", "", "\0"]),
        (b"a\rb\r\r\n\xff\n", [b"a\rb\r", b"\xff"]),
    ],
)
def test_lines(body, keys, each_kernel):
    assert decode(key_codecs.decode_lines, body) == digests(keys)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_lines_with_a_byte_order_mark_are_refused(encoding):
    with pytest.raises(InvalidRequestError, match="byte-order mark"):
        decode(key_codecs.decode_lines, "a\n".encode(encoding))


def test_a_prefixed_body_that_ends_inside_a_key_is_refused(each_kernel):
    body = prefixed([b"", b"abc"])
    for size in range(5, len(body)):
        with pytest.raises(InvalidRequestError, match="position 1 "):
            decode(key_codecs.decode_prefixed, body[:size])
    with pytest.raises(InvalidRequestError, match="position 2 "):
        decode(key_codecs.decode_prefixed, body + b"\xff\xff\xff\xffx")


def test_the_key_limit_is_exact():
    assert len(decode(key_codecs.decode_lines, b"\n" * 40_000, 40_000)) == 16 * 40_000
    with pytest.raises(TooLargeError, match="40,000 keys"):
        decode(key_codecs.decode_lines, b"\n" * 40_001, 40_000)
