"""Past a limit the refusal is quick, names the limit and applies nothing."""

import asyncio
import json
import re
import socket
from contextlib import ExitStack, suppress

import pytest
import uvloop

from tests.support import unreliable_disk
from tests.support.server import WAIT_SECONDS, Server, wait_until
from tests.support.wire import prefixed, problem, read_response, request_bytes
from vsbbf.edge.acceptor import Acceptor
from vsbbf.edge.load_limits import Load
from vsbbf.limits import Limits
from vsbbf_client import Client

FLAGS = ["--max-body", "2MB", "--max-batch-keys", 1000, "--max-key-size", 20, "--max-filters", 2]
INSERT = "/v1/filters/a/insert"
LINES = {"content-type": "text/plain"}


@pytest.fixture(scope="module")
def tight():
    with Server(*FLAGS, "--max-json-depth", 2) as server:
        server.http.put("/v1/filters/a", json={"capacity": 10_000})
        yield server
        assert server.http.get("/v1/filters/a/stats").json()["count"] == 0


def metric(server, name):
    return float(re.search(rf"^vsbbf_{name} (.*)", server.http.get("/metrics").text, re.M)[1])


def test_a_million_keys_are_within_the_defaults(http, client, name):
    client.create(name, capacity=10**6)
    keys = [f"https://example.com/a/rather/long/path/{n:050}" for n in range(10**6)]
    assert (
        len(http.post(f"/v1/filters/{name}/insert", json={"keys": keys}).json()["added"]) == 10**6
    )


@pytest.mark.parametrize("wrap", [bytes, lambda body: iter([body])], ids=["declared", "chunked"])
def test_body_size(tight, wrap):
    answer = tight.http.post(INSERT, content=wrap(b"k" * 2_000_001), headers=LINES)
    assert "--max-body" in problem(answer, 413, "too_large")["detail"]
    problem(tight.http.put("/v1/filters/a", content=wrap(b" " * 70_000)), 413, "too_large")


def test_keys_in_a_batch(tight):
    refusal = problem(tight.http.post(INSERT, json={"keys": [*range(1001)]}), 413, "too_large")
    assert (refusal["limit"], "--max-batch-keys" in refusal["detail"]) == (1000, True)


@pytest.mark.parametrize("long", ["é" * 10 + "x", "9" * 21, "x" * 1_000_000])
def test_key_length_in_every_encoding(tight, long):
    keys = ["x" * 20, "é" * 10, long, "after"]
    requests = [
        {"content": "\r\n".join(keys), "headers": LINES},
        {"content": json.dumps({"keys": keys}).replace(f'"{"9" * 21}"', "9" * 21)},
        {
            "content": prefixed(key.encode() for key in keys),
            "headers": {"content-type": "application/vnd.vsbbf.keys"},
        },
    ]
    answers = [tight.http.post(INSERT, **request) for request in requests]
    answers.append(tight.http.get("/v1/filters/a/query", params={"key": [k[:99] for k in keys]}))
    for answer in answers:
        refusal = problem(answer, 413, "too_large")
        assert (refusal["position"], refusal["limit"]) == (2, 20)


def test_json_depth(tight):
    answer = tight.http.post("/v1/plan", content='{"window": {"seconds": ' + "[" * 30_000)
    assert "--max-json-depth" in problem(answer, 413, "too_large")["detail"]
    problem(tight.http.post("/v1/plan", json={"memory": '"[[[['}), 422, "invalid_spec")
    problem(tight.http.post(INSERT, content='{"keys": ' + "[" * 10**6), 422, "invalid_key")


def test_number_of_filters(tight):
    file = tight.http.get("/v1/filters/a/snapshot").content
    assert tight.http.put("/v1/filters/b", json={"capacity": 9}).status_code == 201
    problem(tight.http.put("/v1/filters/c", json={"capacity": 9}), 507, "too_many_filters")
    problem(tight.http.put("/v1/filters/c/snapshot", content=file), 507, "too_many_filters")
    assert tight.http.put("/v1/filters/b/snapshot", content=file).status_code == 200


@pytest.mark.parametrize("end", [b"", b"\r\n\r\n"], ids=["endless", "whole"])
def test_head_size(tight, end):
    with tight.connect() as link, link.makefile("rb") as file:
        link.sendall(b"GET /v1/filters/a/query HTTP/1.1\r\nx: " + b"x" * 66_000 + end)
        assert read_response(file)[1]["code"] == "head_too_large"


def test_pipelined_requests_past_the_limit_are_left_unanswered(tight):
    with tight.connect() as link, link.makefile("rb") as file:
        link.sendall(request_bytes("GET", "/healthz") * 500)
        assert file.read().count(b"200 OK") == 257


def test_bytes_in_flight(start):
    server = start("--max-in-flight", "5MB")
    server.http.put("/v1/filters/a", json={"capacity": 10_000})
    large = b"k" * 60_000 + b"\n"
    with server.connect() as slow:
        slow.sendall(request_bytes("POST", INSERT, large * 100, content_type="text/plain")[:-1])
        wait_until(lambda: metric(server, "in_flight_bytes") >= 6e6)
        # A short body can still stand for many digests.
        for body in (large * 2, b"\n" * 60_000):
            refused = server.http.post(INSERT, content=body, headers=LINES)
            assert "--max-in-flight" in problem(refused, 503, "overloaded")["detail"]
            assert refused.headers["retry-after"] == "1"
        assert server.http.post(INSERT, json={"keys": [""]}).json() == {"added": [True]}
    wait_until(lambda: metric(server, "in_flight_bytes") == 0)
    assert server.http.post(INSERT, content=large * 100, headers=LINES).status_code == 200


def test_connections(start):
    server = start("--max-connections", 3)
    with ExitStack() as stack:
        links = [stack.enter_context(server.connect()) for _ in range(3)]
        with links[-1].makefile("rb") as file:
            assert "--max-connections" in read_response(file)[1]["detail"]
    wait_until(lambda: metric(server, "connections") == 1)


@pytest.fixture(scope="module")
def impatient():
    with Server("--idle-timeout", 0.5, "--slow-timeout", 0.5) as server:
        yield server


def test_an_idle_connection_is_closed(impatient):
    for request in (b"", request_bytes("GET", "/v1/filters/a/query")):
        with impatient.connect() as link, link.makefile("rb") as file:
            link.sendall(request)
            assert file.read().count(b"HTTP/1.1") == bool(request)


@pytest.mark.parametrize(
    "start_of_request",
    [
        b"GET /",
        request_bytes("POST", INSERT, content_length=1000),
        request_bytes("POST", INSERT, content_length=10**7),
        request_bytes(
            "PUT", "/v1/filters/a/snapshot", b"\x89VSBBF\r\n\1\0\0\0\0\0\1\0", content_length=10**7
        ),
    ],
    ids=["head", "small batch", "large batch", "import"],
)
def test_a_trickling_request_is_refused(impatient, start_of_request):
    with impatient.connect() as link:
        link.sendall(start_of_request)
        link.settimeout(0.1)

        def trickle():
            with suppress(TimeoutError):
                return link.recv(1000)
            link.sendall(b"a")
            return None

        assert b"--slow-timeout" in wait_until(trickle)


def test_a_client_that_never_reads_is_dropped(impatient):
    with Client(impatient.url) as client:
        client.create("large", memory="100MB")
    before = impatient.memory_bytes()
    with socket.socket() as link:
        link.connect(("127.0.0.1", impatient.port))
        link.sendall(request_bytes("GET", "/v1/filters/large/snapshot") * 20)
        wait_until(lambda: metric(impatient, "in_flight_bytes") > 0)
        assert impatient.memory_bytes() < before + 30e6
        wait_until(lambda: metric(impatient, "in_flight_bytes") == 0)


def test_unfinished_tls_handshakes_count_as_connections(start, certificate):
    server = start(*certificate.flags, "--max-connections", 3)
    with ExitStack() as stack:
        links = [stack.enter_context(server.connect()) for _ in range(3)]
        assert links[-1].recv(1) == b""
        assert metric(server, "refused_connections_total") == 1


def test_a_connection_that_is_being_opened_counts_once():
    async def connect_in_a_chain(links):
        load, refused = Load(Limits(max_connections=3)), asyncio.Event()

        def connect():
            links.enter_context(socket.create_connection(listener.getsockname()))

        class Chained(asyncio.Protocol):
            def connection_made(self, transport):
                links.callback(transport.close)
                load.opened(self)
                connect()

        listener = socket.create_server(("127.0.0.1", 0))
        links.callback(
            Acceptor(listener, None, load, Chained, lambda _: refused.set() or b"").close
        )
        connect()
        await asyncio.wait_for(refused.wait(), WAIT_SECONDS)
        return len(load.connections)

    async def count():
        with ExitStack() as links:
            admitted = await connect_in_a_chain(links)
        await asyncio.sleep(1.1)  # a refused socket lingers for a second
        return admitted

    assert uvloop.run(count()) == 3


def test_abandoned_requests_count_as_connections(start, tmp_path):
    server = start("--max-connections", 4, command=unreliable_disk.command(tmp_path))
    server.http.put("/v1/filters/a", json={"capacity": 10_000})
    (tmp_path / "hang").touch()
    for key in range(20):
        with server.connect() as link:
            link.sendall(request_bytes("POST", INSERT, b'{"keys":[%d]}' % key))
    wait_until(lambda: metric(server, "refused_connections_total") == 17)
    (tmp_path / "hang").unlink()
    wait_until(lambda: metric(server, "connections") == 1)
