"""Encodes HTTP/1.1 requests and parses responses. No I/O happens here.

h11 would take longer than the rest of a request, and the quick parsers need a compiler. This one
is strict, since a response that is framed wrongly could pass for the answer to the next request.
The tests compare it with h11.
"""

import re
from collections.abc import Generator
from typing import TypeAlias, TypeVar

import httpx

from vsbbf_client._messages import Call, Response, Server

T = TypeVar("T")

Reading: TypeAlias = Generator[bytes | None, bytes, T]
"""A reading yields bytes for the call's sink, or None to be sent what arrives next."""

MAX_HEAD_BYTES = 64 << 10
MAX_BODY_BYTES = 1 << 30
"""This bounds a body that is kept in memory. An export goes to its sink, and may be any size."""

_HEAD_END = re.compile(rb"\n\r?\n")
_LINE_END = re.compile(rb"\n")
_STATUS_LINE = re.compile(r"HTTP/1\.([01]) ([1-9]\d\d)(?: [^\r]*)?\r?", re.ASCII)
_HEADER_LINE = re.compile(r"([-!#$%&'*+.^_`|~0-9a-zA-Z]+):([^\r\0]*)\r?")
_LENGTH = re.compile(r"(\d{1,18})(?:, ?\1)*", re.ASCII)
_CHUNK_LINE = re.compile(rb"([0-9a-fA-F]{1,15})[ \t]*(?:;[^\r]*)?\r\n")


def encode_head(server: Server, call: Call) -> bytes:
    size = len(call.content) if isinstance(call.content, bytes) else call.size_bytes
    head = f"{call.method} {server.root_path}{call.path} HTTP/1.1\r\n{server.header_lines}"
    if call.content_type:
        head += f"content-type: {call.content_type}\r\n"
    if call.accept:
        head += f"accept: {call.accept}\r\n"
    if size is None:
        head += "transfer-encoding: chunked\r\n"
    elif size or call.method in ("POST", "PUT"):
        head += f"content-length: {size}\r\n"
    return f"{head}\r\n".encode()


class BodyEncoder:
    """Frames a body that comes in parts, and checks it against the size that was declared."""

    def __init__(self, size_bytes: int | None) -> None:
        self._left = size_bytes

    def encode(self, part: bytes) -> bytes:
        """Frame the next part. An empty one ends the body."""
        if self._left is None:
            return b"%x\r\n%s\r\n" % (len(part), part)
        self._left -= len(part)
        if self._left < 0 or (self._left and not part):
            raise OSError("the file changed its size while it was being sent")
        return part


class ResponseReader:
    """Reads the responses on one connection."""

    def __init__(self) -> None:
        self.is_reusable = False
        """This says whether the connection may carry another request after the last response."""
        self._buffer = b""
        self._last: tuple[bytes, int, Response] | None = None
        """These are the head, the whole size and the last response, if that can be repeated."""

    def read_repeat(self, data: bytes, call: Call) -> Response | None:
        """Return the response in these bytes if it is whole and has the same head as the last one.

        That is nearly always so for single keys, since only the date changes, once a second.
        """
        if self._last and not call.sink:
            head, size_bytes, last = self._last
            if len(data) == size_bytes and data.startswith(head):
                return Response(last.status, last.headers, data[len(head) :])
        return None

    def read(self, data: bytes, call: Call) -> Reading[Response]:
        """Read a response that starts with these bytes."""
        self._buffer, self._last, self.is_reusable = data, None, False
        if not data:
            raise httpx.RemoteProtocolError("the server disconnected without sending a response")
        status, skipped_bytes = 100, 0
        while status < 200:
            head = yield from self._take_through(_HEAD_END, MAX_HEAD_BYTES - skipped_bytes)
            status, headers, keeps_alive = _parse_head(head)
            skipped_bytes += len(head)

        kept = None if call.streams(status, headers) else bytearray()
        length = 0 if status in (204, 304) else _body_length(headers)
        if length is not None:
            yield from self._pass_on(length, kept)
        elif "transfer-encoding" in headers:
            yield from self._pass_on_chunks(kept)
        elif kept is None:
            raise httpx.RemoteProtocolError("the export has no length, so it may be cut short")
        else:
            yield from self._pass_on(None, kept)
            keeps_alive = False

        response = Response(status, headers, bytes(kept or b""))
        self.is_reusable = keeps_alive and not self._buffer
        if self.is_reusable and length is not None:
            self._last = head, len(head) + length, response
        return response

    def _take_through(self, end: re.Pattern[bytes], max_bytes: int) -> Reading[bytes]:
        while not (found := end.search(self._buffer, 0, max_bytes)):
            if len(self._buffer) >= max_bytes:
                raise _malformed("its head or one of its lines is too long")
            if not (more := (yield None)):
                raise _cut_short()
            self._buffer += more
        taken, self._buffer = self._buffer[: found.end()], self._buffer[found.end() :]
        return taken

    def _pass_on(self, length: int | None, kept: bytearray | None) -> Reading[None]:
        """Keep or yield this many bytes or, without a length, all until the connection ends."""
        while length != 0:
            if not (data := self._buffer or (yield None)):
                if length is None:
                    return
                raise _cut_short()
            part = data[:length]
            self._buffer, length = data[len(part) :], length and length - len(part)
            if kept is None:
                yield part
            elif len(kept) + len(part) > MAX_BODY_BYTES:
                raise _malformed("its body is too large")
            else:
                kept += part

    def _pass_on_chunks(self, kept: bytearray | None) -> Reading[None]:
        while True:
            line = _CHUNK_LINE.fullmatch((yield from self._take_through(_LINE_END, MAX_HEAD_BYTES)))
            if not line:
                raise _malformed("a chunk has no size")
            if not (length := int(line[1], 16)):
                break
            yield from self._pass_on(length, kept)
            if (yield from self._take_through(_LINE_END, 2)) != b"\r\n":
                raise _malformed("a chunk is not as long as it says")
        self._buffer = b"\n" + self._buffer
        yield from self._take_through(_HEAD_END, MAX_HEAD_BYTES)  # These are the trailers.


def _parse_head(head: bytes) -> tuple[int, dict[str, str], bool]:
    """Return the status, the headers, and whether the server keeps the connection open."""
    first, *lines, _, _ = head.decode("latin-1").split("\n")
    if not (start := _STATUS_LINE.fullmatch(first)) or start[2] == "101":
        raise _malformed(f"it starts with {first[:40]!r}")
    headers: dict[str, str] = {}
    for line in lines:
        if not (header := _HEADER_LINE.fullmatch(line)):
            raise _malformed(f"it has the header {line[:40]!r}")
        name, value = header[1].lower(), header[2].strip(" \t")
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    if headers.get("content-encoding", "identity") != "identity":
        raise httpx.RemoteProtocolError("the response is compressed, though it was asked not to be")
    keeps_alive = start[1] == "1" and "close" not in headers.get("connection", "").lower()
    return int(start[2]), headers, keeps_alive


def _body_length(headers: dict[str, str]) -> int | None:
    if "transfer-encoding" in headers:
        if headers["transfer-encoding"].lower() != "chunked" or "content-length" in headers:
            raise _malformed("its transfer-encoding is not just chunked")
        return None
    if "content-length" not in headers:
        return None
    if not (length := _LENGTH.fullmatch(headers["content-length"])):
        raise _malformed("its content-length is not one number")
    return int(length[1])


def _malformed(cause: str) -> httpx.RemoteProtocolError:
    return httpx.RemoteProtocolError(f"the response is not valid HTTP/1.1 ({cause})")


def _cut_short() -> httpx.RemoteProtocolError:
    return httpx.RemoteProtocolError("the server closed the connection in mid-response")
