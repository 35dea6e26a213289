import pytest

from tests.support.proxy import FaultyProxy
from tests.support.server import free_port
from vsbbf_client import Error, InvalidRequestError, ProtocolError, UnavailableError, _endpoint
from vsbbf_client._messages import Call, Response


@pytest.fixture(autouse=True)
def short_backoff(monkeypatch):
    monkeypatch.setattr(_endpoint, "_FIRST_BACKOFF_SECONDS", 0.001)


@pytest.fixture
def proxy(http, client, name):
    client.create(name, capacity=1000).add("known")
    with FaultyProxy(http) as running:
        yield running


def test_a_retried_insert_is_in_but_no_longer_new(connect, proxy, name):
    remote = connect(proxy.url).filter(name)
    proxy.faults = [(503, {}, b""), "lose", "cut"]
    assert remote.add_many(["a"]) == [False]
    assert (proxy.requests, remote.contains("a")) == (4, True)


def test_retries_are_bounded(connect, proxy, name):
    proxy.faults = [(502, {}, b"Bad Gateway")] * 9
    with pytest.raises(UnavailableError, match="502"):
        connect(proxy.url, retries=2).filter(name).contains("known")
    assert proxy.requests == 3


@pytest.mark.parametrize("operation", ["clear", "drop", "swap"])
@pytest.mark.parametrize("fault", ["lose", (504, {}, b"")])
def test_what_must_not_happen_twice_is_not_sent_twice(connect, proxy, name, operation, fault):
    proxy.faults = [fault]
    with pytest.raises(UnavailableError):
        getattr(connect(proxy.url).filter(name), operation)(*[name] * (operation == "swap"))
    assert proxy.requests == 1


@pytest.mark.parametrize(
    "fault",
    [
        (200, {}, b"\0"),
        (200, {"vsbbf-keys": "1"}, b""),
        (200, {"content-type": "text/html"}, b"<h1>Sign in</h1>"),
        (204, {}, b""),
        (302, {"location": "/"}, b""),
        (404, {}, b"Not Found"),
        (500, {}, b"[1]"),
    ],
)
def test_no_foreign_answer_reads_as_absent(connect, proxy, name, fault):
    remote = connect(proxy.url).filter(name)
    for attempt in (lambda: remote.contains("known"), remote.stats):
        proxy.faults = [fault]
        with pytest.raises(UnavailableError if fault[0] == 500 else ProtocolError):
            attempt()


def test_a_timeout(connect, proxy, name):
    proxy.faults = ["hang"]
    with pytest.raises(UnavailableError, match="no answer from"):
        connect(proxy.url, timeout=0.05, retries=0).filter(name).contains("known")


def test_no_server(connect):
    with pytest.raises(UnavailableError, match=r"no answer from http://127\.0\.0\.1"):
        connect(f"http://127.0.0.1:{free_port()}").filter("a").contains("a")


@pytest.mark.parametrize("fault", ["cut", (200, {}, b"<html>")])
def test_a_broken_download_leaves_no_file(connect, proxy, name, tmp_path, fault):
    proxy.faults = [fault]
    with pytest.raises(Error):
        connect(proxy.url).filter(name).export(tmp_path / "f")
    assert not list(tmp_path.iterdir())


def test_backoff_doubles_heeds_retry_after_and_is_capped(monkeypatch):
    monkeypatch.setattr(_endpoint, "_FIRST_BACKOFF_SECONDS", 0.1)
    flow = _endpoint.Endpoint("http://x", None, 1, 9, True).call(Call("GET", "/"))
    waits = []
    for asked in ("", "", "", "2", "9999"):
        next(flow)
        waits.append(flow.send(Response(503, {"retry-after": asked}, b"")).seconds)
    assert 0.05 <= waits[0] <= 0.1 <= waits[1] <= 0.2 <= waits[2] <= 0.4
    assert waits[3:] == [2, 5]


@pytest.mark.parametrize(
    "options",
    [
        {"url": "localhost:8750"},
        {"url": "http://user:secret@localhost"},
        {"token": "secret\n"},
        {"timeout": 0},
        {"retries": -1},
    ],
)
def test_bad_settings_are_refused_without_showing_secrets(connect, options):
    with pytest.raises(InvalidRequestError) as caught:
        connect(**options)
    assert "secret" not in str(caught.value)
