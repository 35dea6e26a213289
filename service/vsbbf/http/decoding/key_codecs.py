"""Defines a decoder for each content type. They do no I/O, and yield digests a slice at a time."""

import codecs
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeAlias
from urllib.parse import unquote_to_bytes

from vsbbf import kernel
from vsbbf.errors import InvalidRequestError, quote
from vsbbf.http.decoding.json_keys import decode_json
from vsbbf.http.decoding.mislabelled import find_mislabel
from vsbbf.http.problems import UnsupportedMediaTypeError
from vsbbf.kernel.buffers import DIGEST_BYTES, SLICE_DIGEST_BYTES, Bytes
from vsbbf.kernel.keys import digest_list, long_key
from vsbbf.scheduling.steps import SLICE_KEYS

JSON = "application/json"
LINES = "text/plain"
PREFIXED = "application/vnd.vsbbf.keys"
DIGESTS = "application/vnd.vsbbf.digests"

Decoder: TypeAlias = Callable[[bytes | bytearray, int], Iterator[Bytes]]
"""A decoder takes a body, and the limit on a key's length."""


_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def decode_lines(body: bytes | bytearray, max_key_bytes: int) -> Iterator[Bytes]:
    # Kept, the mark would spoil a file's first key. Stripped, it would spoil a key that has one.
    if body.startswith(_BYTE_ORDER_MARKS):
        raise InvalidRequestError(
            "the body starts with a byte-order mark: send UTF-8 without one, or send such a key "
            f"as {PREFIXED}"
        )
    at = position = 0
    while at < len(body):
        digests, at = kernel.hash_lines(body, at, SLICE_KEYS, max_key_bytes)
        if not digests:
            raise long_key(position, max_key_bytes)
        position += len(digests) // DIGEST_BYTES
        yield digests


def decode_checked_lines(body: bytes | bytearray, max_key_bytes: int) -> Iterator[Bytes]:
    """Decode lines, unless the body is plainly something else."""
    if mislabel := find_mislabel(body):
        what, remedy = mislabel
        raise UnsupportedMediaTypeError(
            f"the body is labelled {LINES}, which means one key on each line, but it is {what}: "
            f"{remedy}. If it really is a key, send it as {PREFIXED}"
        )
    return decode_lines(body, max_key_bytes)


def decode_sdk_lines(body: bytes | bytearray, max_key_bytes: int) -> Iterator[Bytes]:
    """Decode the SDK's lines, which all end in a line feed and may look like anything."""
    decode = decode_lines if body.endswith(b"\n") else decode_checked_lines
    return decode(body, max_key_bytes)


def decode_prefixed(body: bytes | bytearray, max_key_bytes: int) -> Iterator[Bytes]:
    at = position = 0
    while at < len(body):
        digests, at = kernel.hash_prefixed(body, at, SLICE_KEYS, max_key_bytes)
        if not digests:
            if max_key_bytes < int.from_bytes(body[at : at + 4], "little") <= len(body) - at - 4:
                raise long_key(position, max_key_bytes)
            raise InvalidRequestError(
                f"the body ends inside the key at position {position} (offset {at}): each key is "
                "its length as 4 little-endian bytes, then that many bytes",
                position=position,
            )
        position += len(digests) // DIGEST_BYTES
        yield digests


def decode_digests(body: bytes | bytearray, max_key_bytes: int) -> Iterator[Bytes]:
    if len(body) % DIGEST_BYTES:
        raise InvalidRequestError(
            f"the body has {len(body)} bytes: digests take {DIGEST_BYTES} bytes each"
        )
    for at in range(0, len(body), SLICE_DIGEST_BYTES):
        yield memoryview(body)[at : at + SLICE_DIGEST_BYTES]


def decode_query_string(query: bytes | bytearray, max_key_bytes: int) -> Iterator[Bytes]:
    keys: list[object] = []
    for field in filter(None, bytes(query).split(b"&")):
        name, _, value = field.partition(b"=")
        if name != b"key":
            raise InvalidRequestError(
                f"unknown parameter {quote(name.decode('latin-1'))}: give keys as ?key=a&key=b"
            )
        keys.append(unquote_to_bytes(value.replace(b"+", b" ")))
    yield digest_list(keys, 0, max_key_bytes)


_DECODERS: dict[str, Decoder] = {
    JSON: decode_json,
    "": decode_json,
    "application/x-www-form-urlencoded": decode_json,  # what `curl -d` sends unless told otherwise
    LINES: decode_checked_lines,
    PREFIXED: decode_prefixed,
    DIGESTS: decode_digests,
}


@lru_cache(maxsize=32)
def decoder_for(content_type: bytes) -> Decoder:
    media_type, *parameters = (part.strip() for part in content_type.decode("latin-1").split(";"))
    for parameter in parameters:
        name, _, value = parameter.lower().partition("=")
        if name == "charset" and value.strip('"') not in ("utf-8", "utf8", "us-ascii"):
            raise UnsupportedMediaTypeError(f"text keys must be UTF-8, not {quote(value)}")
    try:
        return _DECODERS[media_type.lower()]
    except KeyError:
        raise UnsupportedMediaTypeError(
            f"keys cannot be sent as {quote(media_type)}: use {JSON}, {LINES}, {PREFIXED} "
            f"or {DIGESTS}"
        ) from None
