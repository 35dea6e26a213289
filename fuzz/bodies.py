"""Any body gives an error of ours, or the digests that a plain reading of it gives."""

import json
from contextlib import suppress

import mmh3

from vsbbf import kernel
from vsbbf.errors import Error
from vsbbf.http.decoding import json_keys, key_codecs
from vsbbf.http.management import schemas
from vsbbf.kernel import fallback


def seeds() -> list[bytes]:
    return [
        b'\x40{"keys": ["a", 17, "\\u00e9,\\"", -0]}',
        b'\x30 ["a", "","a key of some length" ,\n"~", "0123456789abcdef0123456789abcdef"]',
        b"\x20" + b"a\r\n\nkey\n" * 40,
        b"\x09\1\0\0\0a\0\0\0\0",
        b'\x09{"capacity": 9, "window": {"seconds": 1}}',
    ]


def check(data: bytes) -> None:
    size, body = int.from_bytes(data[:1]), data[1:]
    for function in ("hash_lines", "hash_prefixed"):
        arguments = (body, 0, size * 8, size)
        assert getattr(kernel, function)(*arguments) == getattr(fallback, function)(*arguments)
    assert kernel.hash_strings(body, size) == fallback.hash_strings(body, size)
    for decode in (
        key_codecs.decode_lines,
        key_codecs.decode_prefixed,
        key_codecs.decode_query_string,
    ):
        with suppress(Error):
            list(decode(body, size))
    with suppress(Error):
        schemas.parse_body(schemas.Spec, body, 16)

    json_keys.PIECE_BYTES = size + 1
    with suppress(Error):
        digests = b"".join(json_keys.decode_json(body, 100))
        keys = json.loads(body)["keys"]
        assert all(type(key) in (str, int) for key in keys)
        assert digests == b"".join(mmh3.hash_bytes(str(key).encode()) for key in keys)
