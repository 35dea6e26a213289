"""Detects a body that is labelled as lines but is plainly something else.

Taken as lines, such a body would be acknowledged while the keys in it stay absent. But any bytes
can be a key, so each test here asks for more than a key would show by chance.
"""

import re
import zlib

import orjson

from vsbbf.filter.format.header import MAGIC, SHARDED_MAGIC

_SAMPLE_BYTES = 4096
_PARSED_BYTES = 256 << 10

_AS_JSON = "send it with Content-Type: application/json"
_UNPACK = "unpack it and send its lines, or load it with `vsbbf insert`"
_AS_LINES = "send its keys one to a line"
_IMPORT = "import it with PUT /v1/filters/{name}/snapshot"

_BATCH_START = re.compile(rb'\s*\{\s*"keys"\s*:\s*\[')
_SIGNATURES = [
    (re.compile(pattern, re.S), what, remedy)
    for pattern, what, remedy in (
        (rb"\x28\xb5\x2f\xfd.{5}", "compressed with zstd", _UNPACK),
        (rb"\xfd7zXZ\0", "compressed with xz", _UNPACK),
        (rb"BZh[1-9]1AY&SY", "compressed with bzip2", _UNPACK),
        (rb"\x04\x22\x4d\x18[\x40-\x7f].{6}", "compressed with LZ4", _UNPACK),
        (rb"PK\x03\x04.\0.{24}", "a zip archive or a spreadsheet", _UNPACK),
        (rb"PAR1\x15[\0\x04\x06]\x15", "a Parquet file", _AS_LINES),
        (re.escape(MAGIC), "a filter file", _IMPORT),
        (re.escape(SHARDED_MAGIC), "a cluster's filter file", _IMPORT),
        (rb"[\[{]\r?\n[ \t]+[\"\[{\d-]", "JSON", f'make it {{"keys": [...]}} and {_AS_JSON}'),
        (rb"\[object Object\]\Z", "a JavaScript object", f"use JSON.stringify and {_AS_JSON}"),
        (rb"(?:[\t-~]\0){4,}(?:\n\0|\Z)", "UTF-16", "convert it to UTF-8"),
        (rb"(?:\0[\t-~]){4,}(?:\0\n|\Z)", "UTF-16", "convert it to UTF-8"),
    )
]
_SUSPECT = re.compile(rb"[\s\0{\[(\x1f\x04\x89\xfd]|x[\x01^\x9c\xda]|BZh|PK\x03|PAR1|.\0")
"""One look at the first bytes clears nearly every body."""


def find_mislabel(body: bytes | bytearray) -> tuple[str, str] | None:
    """Return what the body plainly is instead of lines, and what its sender should do."""
    if not _SUSPECT.match(body, 0, 4):
        return None
    if _is_json_batch(body):
        return 'JSON of the form {"keys": [...]}', _AS_JSON
    if _inflates(body):
        return "compressed with gzip or zlib", _UNPACK
    for pattern, what, remedy in _SIGNATURES:
        if pattern.match(body, 0, _SAMPLE_BYTES):
            return what, remedy
    return None


def _is_json_batch(body: bytes | bytearray) -> bool:
    """Return whether the body, or its first line, is an object with only an array named `keys`."""
    if not _BATCH_START.match(body, 0, _SAMPLE_BYTES):
        return False
    line_end = body.find(b"\n", 0, _PARSED_BYTES)
    for end in (line_end, len(body)):
        if 0 < end <= _PARSED_BYTES:
            try:
                return list(orjson.loads(body[:end])) == ["keys"]
            except orjson.JSONDecodeError:
                pass
    # It is too long to parse here, and its first line is no whole object.
    return len(body) > _PARSED_BYTES and b"".join(body[-64:].split()).endswith(b"]}")


def _inflates(body: bytes | bytearray) -> bool:
    """Return whether the body unpacks to its end, or at least for a long way."""
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with either kind of header
    try:
        unpacked = stream.decompress(body[: 2 * _SAMPLE_BYTES], _SAMPLE_BYTES)
    except zlib.error:
        return False
    return stream.eof or len(unpacked) == _SAMPLE_BYTES
