"""HTTP by hand, for what a client library would not send."""

import http.client
import json

from vsbbf.edge.digests import collect_digests
from vsbbf.edge.load_limits import Load, Reservation
from vsbbf.limits import Limits
from vsbbf.scheduling.steps import finish


def request_bytes(method, path, body=b"", **headers):
    headers = {"host": "127.0.0.1", "content_length": len(body)} | headers
    lines = [f"{k.replace('_', '-')}: {v}" for k, v in headers.items() if v is not None]
    return "\r\n".join([f"{method} {path} HTTP/1.1", *lines, "", ""]).encode() + body


def read_response(file):
    """The status and the JSON of the next response in a socket's file."""
    status = int(file.readline().split()[1])
    body = file.read(int(http.client.parse_headers(file).get("content-length", 0)))
    return status, json.loads(body) if body else None


def prefixed(keys):
    return b"".join(len(key).to_bytes(4, "little") + key for key in keys)


def decode(decoder, body, max_keys=10**6, max_key_bytes=1 << 16):
    """The digests that the server makes of a body."""
    return bytes(
        finish(collect_digests(decoder(body, max_key_bytes), max_keys, Reservation(Load(Limits()))))
    )


def problem(response, status, code):
    """Check a refusal, and return its body."""
    assert (response.status_code, response.json().get("code")) == (status, code), response.text
    assert response.headers["content-type"] == "application/problem+json"
    return response.json()
