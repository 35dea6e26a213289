"""Turns `{"keys": [...]}` into digests, a slice at a time.

Parsed whole, a large body would stall the event loop and take many times its size in memory. So
the array is cut at commas. The kernel hashes a piece of plain strings where it lies, and orjson
parses any other. A cut inside a string leaves a piece that is not JSON, and so does any fault; then
that piece is read key by key, which can name the position.
"""

import codecs
import json
import re
from collections.abc import Generator, Iterator

import orjson

from vsbbf import kernel
from vsbbf.errors import Error, InvalidRequestError, quote
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.kernel.keys import digest_list, invalid_key, long_key

PIECE_BYTES = 256 << 10
_CAREFUL_SLICE_KEYS = 512
_GAP_BYTES = 64 << 10  # of white space and the like, which bounds the time that one search takes

_USUAL_START = b'{"keys":'
_SPACE = rb"[ \t\r\n]*+"
_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_HEAD = re.compile(
    rb"(?:%s)?%s\{%s(%s)%s:%s" % (codecs.BOM_UTF8, *[_SPACE] * 2, _STRING, *[_SPACE] * 2)
)
_TAIL = re.compile(rb"\]%s\}%s" % (_SPACE, _SPACE))
_EMPTY = re.compile(rb"%s\]" % _SPACE)
_KEY = re.compile(rb"%s(?:(%s)|(-?(?:0|[1-9][0-9]*+)))%s([,\]])" % (_SPACE, _STRING, _SPACE))
_UNFINISHED_KEY = re.compile(rb'%s(?:"(?:[^"\\]++|\\.?)*+|-?[0-9]++)' % _SPACE)
_OTHER_VALUE = re.compile(rb"%s(null|true|false|\[|\{|-?[0-9]++[.eE]|NaN|-?Infinity)" % _SPACE)
_OTHER_FIELD = re.compile(rb"\]%s,%s(%s)" % (_SPACE, _SPACE, _STRING))
_KINDS = {
    b"null": "null",
    b"true": "a boolean",
    b"false": "a boolean",
    b"[": "an array",
    b"{": "an object",
}

_FORM = 'the body must be {"keys": [...]}, or one key per line with Content-Type: text/plain'


def decode_json(body: bytes | bytearray, max_key_bytes: int) -> Iterator[Bytes]:
    if len(body) < PIECE_BYTES and body.startswith(_USUAL_START) and body.endswith(b"]}"):
        array = memoryview(body)[len(_USUAL_START) : -1]
        if digests := _digest_array(array, max_key_bytes):
            yield digests
            return
    at = _array_start(body)
    position = 0
    if empty := _EMPTY.match(body, at, at + _GAP_BYTES):
        at = empty.end()
    # `at` is always just past the "[", a "," between keys, or the closing "]".
    while body[at - 1] != ord("]"):
        cut = _guess_cut(body, at)
        piece = b"".join((b"[", memoryview(body)[at : max(cut, at)], b"]"))
        if digests := _digest_array(piece, max_key_bytes):
            yield digests
            at, position = cut + 1, position + len(digests) // DIGEST_BYTES
        else:
            at, position = yield from _read_carefully(body, at, cut, position, max_key_bytes)
    if len(body) > at + _GAP_BYTES or not _TAIL.fullmatch(body, at - 1):
        if field := _OTHER_FIELD.match(body, at - 1, at + _GAP_BYTES):
            raise _unknown_field(field[1])
        raise _malformed(at)


def _array_start(body: bytes | bytearray) -> int:
    head = _HEAD.match(body, 0, _GAP_BYTES)
    if head is None:
        raise InvalidRequestError(_FORM)
    if head[1] != b'"keys"' and _text(head[1]) != "keys":
        raise _unknown_field(head[1])
    if not body.startswith(b"[", head.end()):
        raise InvalidRequestError(f'"keys" is not an array: {_FORM}')
    return head.end() + 1


def _guess_cut(body: bytes | bytearray, at: int) -> int:
    """Guess where a comma between keys, or the closing bracket, is. Return 0 or less if nowhere."""
    end = at + PIECE_BYTES
    if end >= len(body):
        return body.rfind(b"]", at)
    return body.rfind(b'",', at, end) + 1 or body.rfind(b",", at, end)


def _digest_array(text: Bytes, max_key_bytes: int) -> bytes | None:
    """Hash text that ends with a bracket, or return None unless it is a JSON array of keys."""
    if digests := kernel.hash_strings(text, max_key_bytes):
        return digests
    try:
        keys = orjson.loads(text)
    except orjson.JSONDecodeError:
        return None
    return kernel.hash_keys(keys, max_key_bytes)


def _read_carefully(
    body: bytes | bytearray, at: int, cut: int, position: int, max_key_bytes: int
) -> Generator[Bytes, None, tuple[int, int]]:
    """Read at least one key, and on until past `cut`. Return the new offset and position."""
    keys: list[object] = []
    while True:
        end = at + max_key_bytes * len(rb"\u0000") + _GAP_BYTES
        match = _KEY.match(body, at, end)
        if match is None:
            digest_list(keys, position, max_key_bytes)  # an earlier fault comes first
            if end < len(body) and _UNFINISHED_KEY.fullmatch(body, at, end):
                raise long_key(position + len(keys), max_key_bytes)
            raise _not_a_key(body, at, position + len(keys))
        if match[1] is None:
            keys.append(b"0" if match[2] == b"-0" else bytes(match[2]))
        elif (text := _text(match[1])) is None:
            raise invalid_key(position + len(keys), "not a well-formed JSON string in UTF-8")
        else:
            keys.append(text)
        at = match.end()
        done = at > cut or match[3] == b"]"
        if done or len(keys) == _CAREFUL_SLICE_KEYS:
            yield digest_list(keys, position, max_key_bytes)
            position, keys = position + len(keys), []
        if done:
            return at, position


def _text(literal: bytes | bytearray) -> str | None:
    try:
        text: str = json.loads(literal.decode())
    except ValueError:
        return None
    return text


def _not_a_key(body: bytes | bytearray, at: int, position: int) -> Error:
    if other := _OTHER_VALUE.match(body, at, at + _GAP_BYTES):
        return invalid_key(position, _KINDS.get(bytes(other[1]), "a float"))
    return _malformed(at)


def _malformed(offset: int) -> Error:
    return InvalidRequestError(f"the JSON is malformed near offset {offset}: {_FORM}")


def _unknown_field(literal: bytes | bytearray) -> Error:
    return InvalidRequestError(f"unexpected field {quote(_text(literal))}: {_FORM}")
