"""The response parser, fed in every way, and against h11."""

import h11
import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsbbf_client._driving import drive
from vsbbf_client._messages import Call, Server
from vsbbf_client._transport.http1 import BodyEncoder, ResponseReader, encode_head

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: Chunked\r\n\r\n"
VALID = {
    "by length": (OK + b"Content-Length: 3\r\nA: 1\r\na:\t2 \r\n\r\nabc", True),
    "empty": (OK + b"content-length: 0\r\n\r\n", True),
    "no content": (b"HTTP/1.1 204 No Content\r\n\r\n", True),
    "chunked": (CHUNKED + b"1\r\na\r\n0A;x=y\r\n0123456789\r\n0\r\n\r\n", True),
    "with trailers": (CHUNKED + b"2\r\n\r\n\r\n0\r\nx: y\r\n\r\n", True),
    "after a 103": (
        b"HTTP/1.1 103 Hints\r\nx: y\r\n\r\n" + OK + b"content-length: 1\r\n\r\na",
        True,
    ),
    "bare line feeds": (b"HTTP/1.1 503\ncontent-length: 1\n\na", True),
    "closing": (OK + b"connection: Close\r\ncontent-length: 1\r\n\r\na", False),
    "HTTP/1.0": (b"HTTP/1.0 200 OK\r\ncontent-length: 1\r\n\r\na", False),
    "until the end": (OK + b"\r\nabc", False),
}


def read(*parts, reader=None):
    """Return the response in these reads, and whether its connection could be used again."""
    reader, rest = reader or ResponseReader(), filter(None, parts)
    response = drive(reader.read(next(rest, b""), Call("GET", "/")), lambda _: next(rest, b""))
    return response, reader.is_reusable


def read_with_h11(data):
    connection = h11.Connection(h11.CLIENT)
    connection.send(h11.Request(method="GET", target="/", headers={"host": "x"}.items()))
    connection.receive_data(data)
    connection.receive_data(b"")
    status, body = None, b""
    while not isinstance(event := connection.next_event(), h11.EndOfMessage):
        status = event.status_code if isinstance(event, h11.Response) else status
        body += event.data if isinstance(event, h11.Data) else b""
    return status, body


@pytest.mark.parametrize("kind", VALID)
def test_a_response_whole_byte_by_byte_cut_short_and_with_more_after_it(kind):
    data, is_reusable = VALID[kind]
    response, reusable = whole = read(data)
    assert ((response.status, response.content), reusable) == (read_with_h11(data), is_reusable)
    assert read(*(bytes([byte]) for byte in data)) == whole
    if kind != "until the end":
        assert read(data + b"H") == (response, False)
        for end in range(len(data)):
            with pytest.raises(httpx.RemoteProtocolError):
                read(data[:end])


@pytest.mark.parametrize(
    "data",
    [
        b"-ERR unknown command\r\n\r\n",
        b"HTTP/1.1 101 Switching\r\n\r\n",
        OK + b"content-length: 1\r\ncontent-length: 2\r\n\r\nab",
        OK + b"content-length: -1\r\n\r\n",
        OK + b"content-length: 1\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
        OK + b"transfer-encoding: gzip\r\n\r\n",
        OK + b"content-length : 1\r\n\r\na",
        OK + b"x: " + b"y" * 70_000 + b"\r\n\r\n",
        b"HTTP/1.1 100 Continue\r\n\r\n" * 3000 + OK + b"\r\n",
        CHUNKED + b"1\r\nab\r\n0\r\n\r\n",
        CHUNKED + b"0x1\r\na\r\n0\r\n\r\n",
    ],
    ids=lambda data: repr(data[:60]),
)
def test_a_response_whose_end_is_in_doubt_is_refused(data):
    with pytest.raises(httpx.RemoteProtocolError, match="not valid HTTP"):
        read(data)


def test_a_compressed_body_is_not_taken_for_a_bitmap():
    with pytest.raises(httpx.RemoteProtocolError, match="compressed"):
        read(OK + b"content-encoding: br\r\ncontent-length: 1\r\n\r\na")


@given(st.sampled_from([data for data, _ in VALID.values()]), st.data())
def test_a_damaged_response_is_never_read_otherwise_than_h11_reads_it(data, choices):
    for _ in range(10):
        at = choices.draw(st.integers(0, len(data)))
        damaged = (
            data[:at]
            + choices.draw(st.sampled_from([b"", b"1", b" ", b"\r", b"\n", b":"]))
            + data[at + 1 :]
        )
        try:
            (response, _), wanted = read(damaged), read_with_h11(damaged)
        except (httpx.RemoteProtocolError, h11.RemoteProtocolError):
            continue
        assert (response.status, response.content) == wanted


def test_only_a_whole_response_with_the_same_head_counts_as_a_repeat():
    reader, head, call = ResponseReader(), OK + b"content-length: 1\r\n\r\n", Call("GET", "/")
    read(head + b"a", reader=reader)
    assert reader.read_repeat(head + b"b", call) == read(head + b"b")[0]
    for other in (head, head + b"bc", head.replace(b"200", b"500") + b"b"):
        assert reader.read_repeat(other, call) is None


@pytest.mark.parametrize("size_bytes", [3, None])
def test_h11_reads_a_request_as_it_was_meant(size_bytes):
    call = Call("PUT", "/v1/%2E", iter([]), "a/b", size_bytes=size_bytes)
    parts = map(BodyEncoder(size_bytes).encode, [b"ab", b"c", b""])
    connection = h11.Connection(h11.SERVER)
    connection.receive_data(
        encode_head(Server("http://[::1]:1/root/", "t"), call) + b"".join(parts)
    )
    request, *data, end = iter(connection.next_event, h11.NEED_DATA)
    assert (request.target, type(end)) == (b"/root/v1/%2E", h11.EndOfMessage)
    assert {(b"host", b"[::1]:1"), (b"authorization", b"Bearer t")} < set(request.headers)
    assert b"".join(each.data for each in data) == b"abc"


@pytest.mark.parametrize("parts", [[b"abcd"], [b"ab", b""]])
def test_a_file_that_changes_its_size_is_not_sent(parts):
    with pytest.raises(OSError, match="changed its size"):
        list(map(BodyEncoder(3).encode, parts))
