"""Insert and query, without FastAPI.

These are nearly all the traffic, and a FastAPI route would take several times as long over each
request. openapi.py describes them.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from vsbbf import kernel
from vsbbf.edge.digests import collect_digests
from vsbbf.edge.load import Reservation
from vsbbf.errors import InvalidRequestError, quote
from vsbbf.http.decoding.key_codecs import (
    LINES,
    Decoder,
    decode_query_string,
    decode_sdk_lines,
    decoder_for,
)
from vsbbf.http.problems import MethodNotAllowedError, UnsupportedMediaTypeError
from vsbbf.http.replies import Reply
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.limits import Limits
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import SLICE_KEYS, Steps
from vsbbf.store.backend import Backend
from vsbbf.store.results import DEFAULT_OPTIONS, QueryOptions

BITMAP = "application/octet-stream"
KEYS_HEADER = "vsbbf-keys"
OVER_CAPACITY_HEADER = "vsbbf-over-capacity"
DOUBT_HEADER = "vsbbf-doubt"
PREFIX_HEADER = "vsbbf-prefix"

_AT_ONCE_BYTES = 256 << 10
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PATH = re.compile(rb"/v1/filters/([^/]+)/(?:(insert)|query)")
_QUALITY = re.compile(r";\s*q=([01](?:\.\d*)?)")
_JSON_TYPE = (b"content-type", b"application/json")
_BITMAP_TYPE = (b"content-type", BITMAP.encode())


class Batch(NamedTuple):
    """What a request's head asks for."""

    name: str
    inserting: bool
    decode: Decoder
    keys_in_url: bytes | None
    wants_bitmap: bool
    options: QueryOptions


class _Remark(NamedTuple):
    """What an answer says beside its flags: as a header, and as a member of its JSON."""

    header: str
    value: str
    member: str


_OVER_CAPACITY = _Remark(OVER_CAPACITY_HEADER, "true", ',"over_capacity":true')


def decode_name(segment: bytes | str) -> str:
    """Bytes that are not UTF-8 become lone surrogates, which the store refuses."""
    return unquote(segment, errors="surrogateescape")


def parse_batch(
    method: str, path: bytes, query: bytes, headers: Mapping[bytes, bytes]
) -> Batch | None:
    """None if this is another route."""
    match = _PATH.fullmatch(path)
    if match is None:
        return None
    name, inserting = decode_name(match[1]), match[2] is not None
    wants_bitmap = _wants_bitmap(headers.get(b"accept", b""))
    options, query = (DEFAULT_OPTIONS, query) if inserting or not query else _take_options(query)
    if method == "GET" and not inserting:
        return Batch(name, False, decode_query_string, query, wants_bitmap, options)
    if method != "POST":
        raise MethodNotAllowedError(["POST"] if inserting else ["GET", "POST"])
    if query:
        raise InvalidRequestError(
            "a POST takes its keys in the body, and "
            + ("no parameters" if inserting else "only the parameters fresh and if_complete")
        )
    if headers.get(b"content-encoding", b"identity") != b"identity":
        raise UnsupportedMediaTypeError("the body must not be compressed")
    decode = (
        decode_sdk_lines
        if _is_sdk_lines(headers)
        else decoder_for(headers.get(b"content-type", b""))
    )
    return Batch(name, inserting, decode, None, wants_bitmap, options)


def _is_sdk_lines(headers: Mapping[bytes, bytes]) -> bool:
    """Whether these are the very headers that the SDK sends lines with. It names no user agent."""
    return (
        b"user-agent" not in headers
        and headers.get(b"accept") == BITMAP.encode()
        and headers.get(b"content-type") == LINES.encode()
    )


def _take_options(query: bytes) -> tuple[QueryOptions, bytes]:
    """And the rest of the query string."""
    options, rest = {}, []
    for field in query.split(b"&"):
        name, _, value = field.decode("latin-1").partition("=")
        if name not in QueryOptions._fields:
            rest.append(field)
        elif value.lower() in _BOOLEANS:
            options[name] = _BOOLEANS[value.lower()]
        else:
            raise InvalidRequestError(f"{name} must be true or false, not {quote(value)}")
    return QueryOptions(**options), b"&".join(rest)


def answer_now(
    store: Backend, limits: Limits, batch: Batch, body: bytes | bytearray
) -> Reply | None:
    """The answer to a plain query of one slice, if that needs no wait. Most requests are such."""
    if batch.inserting or batch.options is not DEFAULT_OPTIONS or len(body) > _AT_ONCE_BYTES:
        return None
    slices = batch.decode(
        body if batch.keys_in_url is None else batch.keys_in_url, limits.max_key_bytes
    )
    digests = next(slices, b"")
    if len(digests) > limits.max_batch_keys * DIGEST_BYTES or next(slices, None):
        return None
    flags = store.query_now(batch.name, digests)
    return None if flags is None else _reply(batch, flags)


async def answer(
    store: Backend, limits: Limits, batch: Batch, body: bytes | bytearray, reservation: Reservation
) -> Reply:
    slices = batch.decode(
        body if batch.keys_in_url is None else batch.keys_in_url, limits.max_key_bytes
    )
    digests = await run_cooperatively(collect_digests(slices, limits.max_batch_keys, reservation))
    if batch.inserting:
        flags, over_capacity = await store.insert(batch.name, digests)
        remark = _OVER_CAPACITY if over_capacity else None
    else:
        flags, doubt, prefix = await store.query(batch.name, digests, batch.options)
        remark = doubt and _Remark(DOUBT_HEADER, doubt, f',"doubt":"{doubt}"')
        if prefix and not doubt:
            remark = _Remark(PREFIX_HEADER, prefix, f',"prefix":"{prefix}"')
    if len(flags) <= SLICE_KEYS or batch.wants_bitmap:
        return _reply(batch, flags, remark)
    return await run_cooperatively(_long_reply(batch, flags, remark))


def _reply(batch: Batch, flags: Bytes, remark: _Remark | None = None) -> Reply:
    headers = [_BITMAP_TYPE if batch.wants_bitmap else _JSON_TYPE]
    if batch.keys_in_url is not None:
        headers.append((b"cache-control", b"no-store"))  # "absent" is only true for now
    if remark:
        headers.append((remark.header.encode(), remark.value.encode()))
    if batch.wants_bitmap:
        headers.append((KEYS_HEADER.encode(), b"%d" % len(flags)))
        bitmap = np.packbits(np.frombuffer(flags, np.uint8), bitorder="little")
        return Reply(200, headers, [bitmap.tobytes()])
    start = b'{"added":[' if batch.inserting else b'{"present":['
    end = f"]{remark.member}}}".encode() if remark else b"]}"
    return Reply(200, headers, [start, kernel.encode_flags(flags), end])


def _long_reply(batch: Batch, flags: bytearray, remark: _Remark | None) -> Steps[Reply]:
    status, headers, (start, _, end) = _reply(batch, b"", remark)
    parts = []
    for at in range(0, len(flags), SLICE_KEYS):
        parts.append((b"," if at else start) + kernel.encode_flags(flags[at : at + SLICE_KEYS]))
        yield
    return Reply(status, headers, [*parts, end])


@lru_cache(maxsize=32)
def _wants_bitmap(accept: bytes) -> bool:
    qualities = {}
    for entry in accept.decode("latin-1").lower().split(","):
        quality = _QUALITY.search(entry)
        qualities[entry.partition(";")[0].strip()] = float(quality[1]) if quality else 1
    return qualities.get(BITMAP, 0) > qualities.get("application/json", 0)
