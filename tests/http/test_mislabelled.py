"""Bodies that are labelled as lines and are something else, and keys that only look so."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
import zlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.wire import problem, read_response, request_bytes
from vsbbf.http.decoding.mislabelled import find_mislabel

LINES = b"alice\nbob\n"
MANY = [f"user:{n}" for n in range(50_000)]


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("keys.txt"), data)
    return file.getvalue()


NOT_LINES = {
    "json": (b'{"keys":["alice"]}', "application/json"),
    "json file": (b' { "keys" : [ "alice", 7 ] }\r\n', "application/json"),
    "no keys": (b'{"keys":[]}', "application/json"),
    "indented": (json.dumps({"keys": ["alice"]}, indent=2).encode(), "application/json"),
    "long": (json.dumps({"keys": MANY}).encode(), "application/json"),
    "long and indented": (json.dumps({"keys": MANY}, indent=0).encode(), "application/json"),
    "batch on each line": (b'{"keys":["alice"]}\n{"keys":["bob"]}\n', "application/json"),
    "indented array": (json.dumps(["alice"], indent=2).encode(), "application/json"),
    "object": (b"[object Object]", "JSON.stringify"),
    "gzip": (gzip.compress(LINES, mtime=0), "unpack"),
    "long gzip": (gzip.compress("\n".join(MANY).encode(), mtime=0), "unpack"),
    "zlib": (zlib.compress(LINES), "unpack"),
    "xz": (lzma.compress(LINES), "unpack"),
    "bzip2": (bz2.compress(LINES), "unpack"),
    "zstd": (bytes.fromhex("28b52ffd0058510000") + LINES, "unpack"),
    "zip": (zipped(LINES), "unpack"),
    "utf-16le": (LINES.decode().encode("utf-16le"), "UTF-8"),
    "utf-16be": (LINES.decode().encode("utf-16be"), "UTF-8"),
    "filter": ((Path(__file__).parents[1] / "golden/filter-v1.vsbbf").read_bytes(), "snapshot"),
    "shards": ((Path(__file__).parents[1] / "golden/sharded-v1.vsbbf").read_bytes(), "snapshot"),
}
FAIR_KEYS = [
    [b'{"id":1}', b'{"id":2}'],
    [b'{"keys":["a"],"id":1}'],
    [b'{"keys":"alice"}'],
    [b'{"keys":["a"'],
    [b'["tenant","alice"]'],
    [b"alice", b'{"keys":["a"]}'],
    [b"{", b"}"],
    [b"\x1f\x8b"],
    [b"\x1f\x8b\x08\x00 is how gzip begins"],
    [b"x^2", b"BZh", b"PK"],
    [b"PAR1S"],
    [b"a\0", b"\0\0\0\0\0\0\0\1"],
]


@pytest.mark.parametrize("kind", NOT_LINES)
def test_what_is_plainly_not_lines_is_refused_with_the_remedy(client, http, name, kind):
    subject, (body, remedy) = client.create(name, capacity=100), NOT_LINES[kind]
    for operation in ("insert", "query"):
        for accept in ("*/*", "application/octet-stream"):
            headers = {"content-type": "text/plain;charset=UTF-8", "accept": accept}
            response = http.post(f"/v1/filters/{name}/{operation}", content=body, headers=headers)
            assert remedy in problem(response, 415, "unsupported_media_type")["detail"]
    assert subject.stats().count == 0


@pytest.mark.parametrize("end", [b"", b"\n"])
@pytest.mark.parametrize("keys", FAIR_KEYS, ids=lambda keys: ascii(keys[0]))
def test_keys_that_only_begin_like_something_else_go_in(client, http, name, keys, end):
    subject, body = client.create(name, capacity=100), b"\n".join(keys) + end
    http.post(f"/v1/filters/{name}/insert", content=body, headers={"content-type": "text/plain"})
    assert subject.contains_many(keys) == [True] * len(keys)


def test_the_sdk_can_send_any_of_them_as_a_key(client, name):
    subject = client.create(name, capacity=100, error_rate=1e-9)
    for key in (body for body, _ in NOT_LINES.values() if len(body) < 65_536):
        assert (subject.add(key), key in subject) == (True, True)


def test_so_can_the_first_releases_sdk_whose_request_this_is(server, client, name):
    subject, key = client.create(name, capacity=100), b'{"keys":["alice"]}'
    headers = {"content_type": "text/plain", "accept": "application/octet-stream"}
    with server.connect() as link, link.makefile("rb") as file:
        link.sendall(request_bytes("POST", f"/v1/filters/{name}/insert", key, **headers))
        assert read_response(file)[0] == 415
        link.sendall(request_bytes("POST", f"/v1/filters/{name}/insert", key + b"\n", **headers))
        assert file.readline().startswith(b"HTTP/1.1 200")
    assert key in subject


@given(
    st.sampled_from([b"", b"\x1f\x8b", b"x\x9c", b"{", b"PK"]), st.randoms(use_true_random=False)
)
def test_random_bytes_are_keys(start, chance):
    assert find_mislabel(start + chance.randbytes(64)) is None
