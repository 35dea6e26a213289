"""The SDK's own transports under cancellations, threads, interrupts and rude peers."""

import asyncio
import itertools
import os
import random
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest
import uvloop

import vsbbf_client
from tests.support.faults import leaves_garbage
from tests.support.server import Server
from vsbbf_client import AsyncClient, Client, InvalidRequestError, UnavailableError
from vsbbf_client._transport import event_loop

PRESENT = b"HTTP/1.1 200 OK\r\nvsbbf-keys: 1\r\ncontent-length: 1\r\n\r\n\x01"
ABSENT = PRESENT[:-1] + b"\0"


@pytest.fixture(scope="module", params=["tcp", "tls", "unix"])
def reach(request, certificate, tmp_path_factory):
    """The arguments of a client, for a server that is reached in each way."""
    path = tmp_path_factory.mktemp("socket") / "s"
    flags = {"tcp": [], "tls": certificate.flags, "unix": ["--socket", path]}[request.param]
    with Server("--no-persist", *flags) as server:
        options = {"url": server.url, "verify": certificate.authority, "retries": 0}
        with Client(**options) as client:
            client.create("known", capacity=1000, error_rate=1e-9).add("key")
        yield options


@contextmanager
def peer(*scripts):
    """Yield the URL of a listener that runs the next script on each connection."""

    def serve():
        for script in scripts:
            with listener.accept()[0] as link, suppress(OSError):
                script(link)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


def answering(data):
    return lambda link: (link.recv(9999), link.sendall(data))


def open_sockets():
    return sum(path.is_socket() for path in Path("/proc/self/fd").iterdir())


def test_large_bodies_go_both_ways(connect, reach):
    sdk = connect(**reach)
    large = sdk.create("large", memory="12MB")
    large.add_many(range(120_000))
    assert all(sdk.import_filter("copy", large.to_bytes()).contains_many(range(120_000)))
    with pytest.raises(vsbbf_client.InvalidFileError):  # This is refused before it is all sent.
        sdk.import_filter("copy", bytes(12 << 20))
    assert sdk.filter("copy").contains(7)


@pytest.mark.parametrize("loop", [asyncio.new_event_loop, uvloop.new_event_loop])
def test_cancelled_calls_use_up_nothing_and_leave_no_answer_behind(reach, loop, monkeypatch):
    monkeypatch.setattr(event_loop, "MAX_CONNECTIONS", 4)

    async def work():
        before = open_sockets()
        async with AsyncClient(**reach, timeout=20) as sdk:
            known = sdk.filter("known")
            for passes in [0, 1, 2, 3, 5, 8, 13] * 3:
                tasks = [asyncio.create_task(known.contains_many(["absent"])) for _ in range(10)]
                for _ in range(passes):
                    await asyncio.sleep(0)
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
                calls = (known.contains_many(["key"]) for _ in range(6))
                assert await asyncio.gather(*calls) == [[True]] * 6
        await asyncio.sleep(0)
        assert open_sockets() <= before

    with asyncio.Runner(loop_factory=loop) as runner:
        runner.run(work())


async def test_the_wait_for_a_free_connection_is_bounded(monkeypatch):
    monkeypatch.setattr(event_loop, "MAX_CONNECTIONS", 0)
    with peer() as url, pytest.raises(UnavailableError, match="stayed busy"):
        await AsyncClient(url, timeout=0.01, retries=0).stats()


def test_48_threads_share_a_client_and_every_new_key_is_new(reach):
    before, start_together = open_sockets(), threading.Barrier(48)

    def work(thread):
        start_together.wait(60)
        return [(shared.add(f"{thread}:{n}"), n in shared) for n in range(30)]

    with Client(**reach) as client, ThreadPoolExecutor(48) as pool:
        shared = client.create("shared", capacity=9999, error_rate=1e-12)
        assert list(pool.map(work, range(48))) == [[(True, False)] * 30] * 48
    assert open_sockets() <= before


@leaves_garbage
def test_after_an_interrupt_at_any_line_the_next_call_gets_its_own_answer(reach):
    source = str(Path(vsbbf_client.__file__).parent)

    def interrupted_at(moment):
        lines = itertools.count()

        def trace(frame, event, _):
            if event == "line" and next(lines) == moment:
                raise KeyboardInterrupt
            return trace if frame.f_code.co_filename.startswith(source) else None

        sys.settrace(trace)
        try:
            return known.contains("absent")
        finally:
            sys.settrace(None)

    with Client(**reach) as client, ThreadPoolExecutor(1) as pool:
        known = client.filter("known")
        for moment in itertools.count():
            error = pool.submit(interrupted_at, moment).exception()
            assert "key" in known
            if not isinstance(error, KeyboardInterrupt):
                break
    assert (error, moment > 40) == (None, True)


@pytest.mark.parametrize("farewell", [b"", ABSENT, b"HTTP/1.1 408 Timeout\r\n\r\n"])
def test_a_connection_is_not_used_again_once_the_server_has_spoken_or_left(connect, farewell):
    answered, has_left = threading.Event(), threading.Event()

    def answer_and_leave(link):
        answering(PRESENT)(link)
        answered.wait(60)
        link.sendall(farewell) if farewell else link.shutdown(socket.SHUT_WR)
        has_left.set()
        link.recv(9999)

    with peer(answer_and_leave, answering(PRESENT)) as url:
        remote = connect(url, retries=0).filter("a")
        assert remote.contains("key")
        answered.set()
        assert has_left.wait(60)
        assert remote.contains("key")


def test_a_late_answer_is_not_taken_for_the_next_one(connect):
    with peer(lambda link: link.recv(9999) and answering(ABSENT)(link), answering(PRESENT)) as url:
        remote = connect(url, timeout=0.3, retries=0).filter("a")
        with pytest.raises(UnavailableError, match=r"timed out.*`timeout=`"):
            remote.contains("absent")
        assert remote.contains("key")


def test_a_peer_that_stops_reading_is_a_timeout(connect):
    done = threading.Event()
    with peer(lambda _: done.wait(60)) as url, pytest.raises(UnavailableError) as caught:
        connect(url, timeout=0.1, retries=0).import_filter("a", bytes(64 << 20))
    done.set()
    assert isinstance(caught.value.__cause__, httpx.WriteTimeout)


def test_a_chunked_export_is_written_as_it_comes(connect):
    head = b"HTTP/1.1 200 OK\r\ncontent-type: application/vnd.vsbbf.filter\r\n"
    parts = [random.Random(n).randbytes(99_999) for n in range(30)]
    body = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in [*parts, b""])
    with peer(answering(head + b"transfer-encoding: chunked\r\n\r\n" + body)) as url:
        assert connect(url).filter("a").to_bytes() == b"".join(parts)


def test_an_export_whose_end_cannot_be_told_from_a_break_is_refused(connect):
    response = b"HTTP/1.1 200 OK\r\ncontent-type: application/vnd.vsbbf.filter\r\n\r\nabc"
    with peer(answering(response)) as url, pytest.raises(UnavailableError, match="no length"):
        connect(url).filter("a").to_bytes()


def test_a_silent_address_does_not_hide_a_hosts_other_one(connect, monkeypatch):
    with peer(answering(PRESENT)) as url:
        port, resolve = httpx.URL(url).port, socket.getaddrinfo
        silent, working = ("127.0.0.2", port), ("127.0.0.1", port)
        # Once its one place is taken, a listener's queue ignores further connections.
        with socket.create_server(silent, backlog=0), socket.create_connection(silent):
            both = [resolve(*each, type=socket.SOCK_STREAM)[0] for each in (silent, working)]
            monkeypatch.setattr(socket, "getaddrinfo", lambda *_: both)
            assert (
                connect(f"http://localhost:{port}", timeout=1, retries=0).filter("a").contains("a")
            )


def test_errors_name_pythons_remedy(connect, start, certificate):
    server = start("--no-persist", "--token", "secret", *certificate.flags)
    with pytest.raises(UnavailableError, match="`verify=`"):
        connect(server.url, retries=0).stats()
    with pytest.raises(UnavailableError, match="https://"):
        connect(server.url.replace("https", "http"), retries=0).stats()
    for token in (None, "wrong"):
        with pytest.raises(vsbbf_client.AuthError, match=r"^[^:]*: pass [^:]* `token=`$"):
            connect(server.url, token, verify=False).stats()


class Recording(httpx.BaseTransport, httpx.AsyncBaseTransport):
    """A user's transport, over httpx's own."""

    def __init__(self):
        self.paths, self.is_closed = [], False
        self._blocking, self._waiting = httpx.HTTPTransport(), httpx.AsyncHTTPTransport()

    def handle_request(self, request):
        self.paths.append(request.url.raw_path)
        return self._blocking.handle_request(request)

    def handle_async_request(self, request):
        self.paths.append(request.url.raw_path)
        return self._waiting.handle_async_request(request)

    def close(self):
        self._blocking.close()
        self.is_closed = True

    async def aclose(self):
        await self._waiting.aclose()
        self.is_closed = True


def test_a_users_own_httpx_transport_carries_every_request(connect, server, name):
    sdk = connect(server.url, transport=(transport := Recording()))
    remote = sdk.create(name, capacity=9)
    assert (remote.add("a"), sdk.filter("..").exists()) == (True, False)
    copy = sdk.import_filter(name + "copy", remote.to_bytes())
    assert copy.contains_many(["a", "b"], fresh=True) == [True, False]
    assert (len(transport.paths), transport.paths[2]) == (6, b"/v1/filters/%2E%2E/stats")
    (getattr(sdk, "close", None) or sdk.aclose)()
    assert transport.is_closed


def test_a_users_transport_is_not_shared_across_a_fork(server, monkeypatch):
    with Client(server.url, transport=(transport := httpx.HTTPTransport())) as client:
        client.stats()
        monkeypatch.setattr(os, "getpid", lambda: 1)
        for each in (client, Client(server.url, transport=transport)):
            with pytest.raises(InvalidRequestError, match="new transport"):
                each.stats()


def test_a_transport_of_the_wrong_kind_or_with_verify_is_refused():
    for options in (
        {"transport": httpx.AsyncHTTPTransport()},
        {"transport": Recording(), "verify": False},
    ):
        with pytest.raises(InvalidRequestError, match="transport"):
            Client(**options)
