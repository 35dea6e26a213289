"""Which requests are answered without a task, and that the two paths answer alike."""

import gc
import http.client
import re
import weakref
from dataclasses import replace

import pytest

from tests.support.listeners import connected, watch_hashing, watch_tasks
from tests.support.stores import holds, in_memory, opened
from tests.support.wire import request_bytes
from vsbbf.http.fast_path import HttpFastPath
from vsbbf.kernel.keys import digest_all
from vsbbf.scheduling.waiting import poll


def lines(operation, keys, name="a", **headers):
    body = "\n".join(map(str, keys)).encode()
    path = f"/v1/filters/{name}/{operation}"
    return request_bytes("POST", path, body, content_type="text/plain", **headers)


def chunked(request):
    """The same request in a form that only the general path takes."""
    head, _, body = request.partition(b"\r\n\r\n")
    head = re.sub(rb"content-length: \d+", b"transfer-encoding: chunked", head)
    return head + b"\r\n\r\n" + (body and b"%x\r\n%s\r\n" % (len(body), body)) + b"0\r\n\r\n"


async def exchange(reader, writer, request):
    """Return the whole response, but for its date."""
    writer.write(request)
    head = await reader.readuntil(b"\r\n\r\n")
    body = await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
    return re.sub(rb"date: .*\n", b"", head) + body


FAST = {
    "query": lines("query", ["key", "other"]),
    "by URL": request_bytes("GET", "/v1/filters/a/query?key=key&key=other"),
    "with options": request_bytes("GET", "/v1/filters/a/query?key=other&fresh=true"),
    "in doubt": lines("query?if_complete=true", ["other"]),
    "as a bitmap": lines("query", range(1000), accept="application/octet-stream"),
    "of no keys": lines("query", []),
    "insert": lines("insert", ["key", *range(1000)]),
    "a missing filter": lines("query", ["key"], name="b"),
    "a bad key": request_bytes("POST", "/v1/filters/a/insert", b'{"keys":["new",null]}'),
}


@pytest.mark.parametrize("kind", FAST)
async def test_the_fast_path_needs_no_task_and_answers_as_the_general_path_does(kind):
    outcomes = []
    for request, tasks_wanted in ((FAST[kind], 0), (chunked(FAST[kind]), 1)):
        async with in_memory("a", ["key"]) as store, connected("http", store) as (*link, context):
            tasks = watch_tasks()
            response = await exchange(*link, request)
            assert (len(tasks), context.load.in_flight_bytes) == (tasks_wanted, 0)
            counts = [sum(each.counts) for each in context.metrics.latency.values()]
            keys = (await store.stats("a")).count
            outcomes.append((response, keys, counts, context.metrics.errors))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(("operation", "keys"), [("insert", 10), ("query", 40_000)])
async def test_a_declined_batch_is_hashed_once(operation, keys, tmp_path, monkeypatch):
    async with opened(tmp_path) as store, connected("http", store) as (*link, context):
        await store.create("a", {"capacity": 100_000})
        await store.insert("a", digest_all(["key"]))
        tasks, hashed = watch_tasks(), watch_hashing(monkeypatch)
        response = await exchange(*link, lines(operation, range(keys)))
        assert response.count(b"true" if operation == "insert" else b"false") == keys
        assert (len(tasks), sum(hashed), context.load.in_flight_bytes) == (1, keys, 0)


def from_the_sdk(operation, body, name="a", **more):
    """The SDK's headers, with the length last."""
    headers = {
        "host": "127.0.0.1",
        "content-type": "text/plain",
        "accept": "application/octet-stream",
    }
    fields = headers | more | {"content-length": len(body)}
    head = "".join(f"{field}: {value}\r\n" for field, value in fields.items())
    return f"POST /v1/filters/{name}/{operation} HTTP/1.1\r\n{head}\r\n".encode() + body


async def test_a_repeated_head_is_answered_as_the_parser_would(monkeypatch):
    bodies = [b"key\n", b"other\n", b"key\r\n", b"\n", b"key\nx\n", b"key", b"", b"\xff\xfe\n"]
    bodies += [b"\r\ncontent-length: 1\r\n\r\n\n", *(b"%d\n" % n for n in range(9))]
    requests = [
        from_the_sdk(operation, body, name)
        for body in bodies
        for name in ("a", "small", "missing")
        for operation in ("query", "insert") + ("query?if_complete=true",) * (name != "missing")
    ]
    outcomes, parsed, begin = [], [], HttpFastPath.begin
    monkeypatch.setattr(HttpFastPath, "begin", lambda *a: parsed.append(1) or begin(*a))
    for spelling in (b"content-length", b"Content-Length"):  # Only the first is remembered.
        async with in_memory("a", ["key"]) as store, connected("http", store) as (*link, context):
            await store.create("small", {"capacity": 2, "on_full": "degrade"})
            await store.mark_complete("small", (await store.stats("small")).epoch)
            parsed.clear()
            responses = [
                await exchange(*link, each.replace(b"content-length", spelling, 1))
                for each in requests
            ]
            counts = [sum(each.counts) for each in context.metrics.latency.values()]
            stats = [replace(await store.stats(name), epoch="") for name in ("a", "small")]
            outcomes.append((responses, counts, context.metrics.errors, stats))
            assert (len(parsed) < len(requests) * 0.7) == spelling.islower()
    assert outcomes[0] == outcomes[1]


async def test_a_repeated_head_inside_another_requests_body_is_only_a_body():
    known = from_the_sdk("insert", b"smuggled\n")
    outer = from_the_sdk("query", known)
    async with in_memory("a", ["key"]) as store, connected("http", store) as (*link, _):
        await exchange(*link, from_the_sdk("insert", b"first\n"))
        await exchange(*link, from_the_sdk("query", b"key\n") + outer.removesuffix(known))
        assert b"vsbbf-keys: 7" in await exchange(*link, known)
        assert not await holds(store, "a", ["smuggled"])


def test_a_repeated_head_is_no_way_around_a_token(start):
    server = start("--no-persist", "--token", "full", "--read-token", "read")
    server.http.put("/v1/filters/a", json={"capacity": 9}, headers={"authorization": "Bearer full"})
    with server.connect() as link:
        for token, status in [("full", 200), ("read", 403), ("fool", 401)] * 2:
            link.sendall(from_the_sdk("insert", b"key\n", authorization=f"Bearer {token}"))
            response = http.client.HTTPResponse(link)
            response.begin()
            assert (response.status, bool(response.read())) == (status, True)


async def test_a_closed_connection_is_freed_without_the_garbage_collector():
    async with in_memory("a", ["key"]) as store, connected("http", store) as (*link, context):
        (connection,) = map(weakref.ref, context.load.connections)
        gc.disable()
        try:
            for request in (FAST["query"], chunked(FAST["query"])):
                await exchange(*link, request)
            link[1].close()
            assert await poll(lambda: connection() is None, 10)
        finally:
            gc.enable()


async def test_under_load_only_a_batch_that_has_to_wait_is_refused_for_its_digests():
    async with in_memory("a", ["key"]) as store, connected("http", store) as (*link, context):
        context.load.in_flight_bytes = context.load.limits.max_in_flight_bytes
        request = lines("query", range(5000))
        assert (await exchange(*link, request)).startswith(b"HTTP/1.1 200")
        assert (await exchange(*link, chunked(request))).startswith(b"HTTP/1.1 503")
