"""The short cut for batches must behave like any other HTTP connection."""

import json
import signal
import socket

import pytest

from tests.support.server import wait_until
from tests.support.wire import read_response, request_bytes


def batch(name, operation, *keys, **headers):
    body = json.dumps({"keys": keys}).encode()
    return request_bytes("POST", f"/v1/filters/{name}/{operation}", body, **headers)


@pytest.fixture
def link(server, client, name):
    client.create(name, capacity=100_000)
    with server.connect() as connected, connected.makefile("rwb", buffering=1 << 16) as file:
        yield file


def send(link, data):
    link.write(data)
    link.flush()


def test_pipelined_requests_are_answered_in_order(link, name):
    long = batch(name, "insert", *range(60_000))
    stats = request_bytes("GET", f"/v1/filters/{name}/stats")
    send(link, batch(name, "query", 5) + long + batch(name, "query", 5) + stats)
    send(link, batch(name, "insert", None) + batch(name, "query", "b", 5))
    answers = [read_response(link) for _ in range(6)]
    assert [status for status, _ in answers] == [200, 200, 200, 200, 422, 200]
    assert [answers[n][1]["present"] for n in (0, 2, 5)] == [[False], [True], [False, True]]


def test_a_request_may_arrive_byte_by_byte(link, name):
    for byte in batch(name, "insert", "a") * 2:
        send(link, bytes([byte]))
    assert [read_response(link)[1] for _ in range(2)] == [{"added": [True]}, {"added": [False]}]


def test_a_changed_head_is_not_taken_for_the_last_one(link, name):
    path = f"/v1/filters/{name}/query"
    for content_type, keys in (("application/json", 2), ("text/plain", 1)):
        send(
            link,
            request_bytes(
                "POST", path, b'{"keys":[1,2]}' if keys == 2 else b"1,2", content_type=content_type
            ),
        )
        assert len(read_response(link)[1]["present"]) == keys


def test_chunked_bodies_and_expect(link, name):
    path = f"/v1/filters/{name}/insert"
    headers = {"content_length": None, "transfer_encoding": "chunked", "expect": "100-continue"}
    send(link, request_bytes("POST", path, content_type="text/plain", **headers))
    assert read_response(link) == (100, None)
    send(link, b"3\r\na\nb\r\n2\r\nc\n\r\n0\r\n\r\n" + batch(name, "query", "a", "bc", "b"))
    assert read_response(link) == (200, {"added": [True, True]})
    assert read_response(link) == (200, {"present": [True, True, False]})


def test_connection_close(link, name):
    send(link, batch(name, "query", 1, connection="close"))
    assert read_response(link) == (200, {"present": [False]})
    assert link.read() == b""


def test_a_declared_length_over_the_limit_is_refused_unread(link, name):
    send(link, batch(name, "insert", content_length=2**40))
    assert read_response(link)[1]["code"] == "too_large"


@pytest.mark.parametrize("keys", [100, 300_000])
def test_a_body_that_is_cut_off_applies_nothing(server, client, name, keys):
    subject = client.create(name, capacity=100)
    with server.connect() as connected:
        body = "\n".join(map(str, range(keys))).encode()
        request = request_bytes(
            "POST", f"/v1/filters/{name}/insert", body, content_type="text/plain"
        )
        connected.sendall(request[:-1])
        connected.shutdown(1)
        assert connected.recv(1) == b""
    assert subject.stats().count == 0


def test_a_stop_lets_a_request_under_way_finish(start):
    server = start()
    server.http.put("/v1/filters/a", json={"capacity": 9})
    with server.connect() as busy, server.connect() as idle, busy.makefile("rb") as file:
        request = batch("a", "insert", "key")
        busy.sendall(request[:-3])
        server.http.get("/healthz")
        server.process.send_signal(signal.SIGTERM)
        wait_until(lambda: idle.recv(1) == b"")
        busy.sendall(request[-3:])
        assert read_response(file) == (200, {"added": [True]})
    assert server.process.wait(60) == 0


@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_of_http2_is_declined_and_the_body_read(link, name, chunked):
    headers = {
        "connection": "Upgrade, HTTP2-Settings",
        "upgrade": "h2c",
        "content_type": "text/plain",
    }
    body = b"x\ny\n"
    if chunked:
        body = b"4\r\nx\ny\n\r\n0\r\n\r\n"
        headers |= {"content_length": None, "transfer_encoding": "chunked"}
    send(link, request_bytes("POST", f"/v1/filters/{name}/insert", body, **headers))
    send(link, batch(name, "query", "x", "y"))
    assert read_response(link) == (200, {"added": [True, True]})
    assert read_response(link) == (200, {"present": [True, True]})


@pytest.mark.parametrize(
    "data",
    [
        b"PING\r\n",
        *(
            b"%s HTTP/1.1\r\n\r\n" % start
            for start in (b"GET /\xff", b"CONNECT a:1", b"GET http://a", b"GET http://a:99999/")
        ),
    ],
)
def test_what_is_not_http_is_refused_after_the_requests_before_it(link, name, data):
    send(link, batch(name, "query", "a") + data)
    assert read_response(link) == (200, {"present": [False]})
    assert read_response(link)[1]["code"] == "invalid_request"
    assert link.read() == b""


@pytest.mark.parametrize("sends_anyway", [False, True])
@pytest.mark.parametrize(
    ("headers", "status"),
    [({"content_length": 2**40}, 413), ({"content_type": "a/b"}, 415), ({"origin": "null"}, 403)],
)
def test_a_refusal_in_place_of_100_continue_ends_the_connection(
    link, name, headers, status, sends_anyway
):
    headers = {"content_length": 500_000, "expect": "100-continue"} | headers
    head = request_bytes("POST", f"/v1/filters/{name}/insert", **headers)
    send(link, head + b"x" * 400_000 * sends_anyway)
    response = link.read()
    assert response.startswith(b"HTTP/1.1 %d" % status)
    assert (response.count(b"HTTP/1.1"), b"connection: close" in response) == (1, True)


@pytest.mark.parametrize("tail", [b"", b"POST /v1/fil", batch("x", "query", 1)[:-1]])
@pytest.mark.parametrize("requests", [1, 3])
@pytest.mark.parametrize("keys", [1, 30_000])
def test_a_peer_that_has_finished_sending_gets_its_answers(
    server, client, name, keys, requests, tail
):
    client.create(name, capacity=10**6, error_rate=1e-9)
    inserts = [batch(name, "insert", *range(n * keys, (n + 1) * keys)) for n in range(requests)]
    with server.connect() as connected, connected.makefile("rb") as file:
        connected.sendall(b"".join(inserts) + tail)
        connected.shutdown(socket.SHUT_WR)
        assert [read_response(file) for _ in inserts] == [
            (200, {"added": [True] * keys})
        ] * requests
        assert file.read() == b""
