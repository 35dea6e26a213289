"""Exact filters as users meet them, on a real server."""

import json
import os
import resource

import numpy as np
import pytest
import redis

import vsbbf
from tests.support.exact import EXACT
from tests.support.redis_server import Link
from tests.support.server import one_line, wait_until
from tests.support.server import vsbbf as run
from tests.support.sharing import wait_until_shared
from tests.support.wire import problem
from vsbbf_client import (
    AsyncClient,
    Client,
    FilterExistsError,
    Guard,
    IncompatibleFiltersError,
    InvalidKeyError,
    NotExactError,
)

LOOSE = {"capacity": 1000, "error_rate": 0.5, "exact": True}
"""Half of the absent keys pass these bits."""


def test_over_http(http, name):
    path = f"/v1/filters/{name}"
    created = http.put(path, json=EXACT).json()
    assert (created["exact"], created["disk_bytes"], created["rebuilding"]) == (True, 0, False)
    http.post(f"{path}/insert", json={"keys": ["a", "b", "c"]})
    removed = http.post(f"{path}/remove", json={"keys": ["a", "x", "a"]})
    assert removed.json() == {"removed": [True, False, False]}
    headers = {"content-type": "text/plain", "accept": "application/octet-stream"}
    bitmap = http.post(f"{path}/remove", content="a\nb\n", headers=headers)
    assert (bitmap.content, bitmap.headers["vsbbf-keys"]) == (b"\2", "2")
    problem(http.post(f"{path}/remove", json={"keys": ["c", None]}), 422, "invalid_key")
    problem(http.get(f"{path}/remove?key=c"), 405, "method_not_allowed")
    problem(http.post(f"{path}-none/remove", json={"keys": []}), 404, "filter_not_found")
    assert http.get(f"{path}/query?key=b&key=c").json() == {"present": [False, True]}
    assert http.post(f"{path}/rebuild").json()["rebuilding"]
    problem(http.post(f"{path}/rebuild", json={"hashes": 3}), 422, "invalid_spec")
    wait_until(lambda: not http.get(f"{path}/stats").json()["rebuilding"])
    metrics = http.get("/metrics").text
    for metric, value in {
        "keys": 1,
        "removed_keys_total": 2,
        "disk_bytes": 1024,
        "runs": 1,
    }.items():
        assert f'vsbbf_filter_{metric}{{filter="{name}"}} {value}.0' in metrics


def test_what_does_not_go_with_exact_is_refused_by_name(start, http, client, name):
    for spec, cause in [
        ({"window": {"seconds": 60}}, "cannot have a window"),
        ({"expansion": 2}, "no expansion"),
        ({"exact": "yes"}, "true or false"),
    ]:
        refusal = problem(http.post("/v1/plan", json=EXACT | spec), 422, "invalid_spec")
        assert cause in refusal["detail"]
    plain, exact = client.create(name, capacity=1000), client.create(f"{name}x", **EXACT)
    plain.add("a")
    with pytest.raises(NotExactError, match="`exact: true`"):
        plain.remove("a")
    with pytest.raises(FilterExistsError, match="exact False, not True"):
        client.create(name, **EXACT)
    for target, source in ((plain, exact), (exact, plain)):
        with pytest.raises(IncompatibleFiltersError, match="exact"):
            target.merge(source)
    assert ("a" in plain, plain.stats().exact, plain.stats().disk_bytes) == (True, False, None)

    server = start("--no-persist", "--resp-port", 0)
    for response in (
        server.http.put("/v1/filters/a", json=EXACT),
        server.http.post("/v1/plan", json=EXACT),
    ):
        assert "--no-persist" in problem(response, 422, "invalid_spec")["detail"]
    with Link(server.resp_port) as link:
        assert "--no-persist" in link("SADD", "a", 1)


def test_the_sdk(client, name):
    subject = client.create(name, **LOOSE)
    assert all(subject.add_many(range(60_000)))
    assert not any(subject.contains_many(range(60_000, 70_000)))
    with pytest.raises(InvalidKeyError):
        subject.remove_many([*range(60_000), None])
    assert (subject.remove(5), subject.remove(5), 5 in subject) == (True, False, False)
    assert subject.remove_many(np.arange(10), as_array=True).tolist() == [n != 5 for n in range(10)]
    subject.rebuild(capacity="100k", error_rate="1%")
    wait_until(lambda: not subject.stats().rebuilding)
    stats = subject.stats()
    assert (stats.count, stats.capacity, stats.error_rate, stats.runs) == (59_990, 100_000, 0.01, 1)
    assert client.plan(capacity=10**6, exact=True).bits_per_key < 9.6

    other = client.create(f"{name}other", capacity=5, exact=True)
    other.add_many([0, 10, "x"])
    assert subject.merge(other).count == 59_992
    assert subject.swap(other).count == 3
    other.expire(0.01)
    wait_until(lambda: not other.exists())


async def test_the_async_sdk(server, name):
    async with AsyncClient(server.url) as client:
        subject = await client.create(name, **LOOSE)
        await subject.add_many(["a", "x", "y"])
        assert (await subject.remove("x"), await subject.contains("x")) == (True, False)
        assert await subject.remove_many(["x", "y"]) == [False, True]
        assert (await subject.rebuild(error_rate="1%")).error_rate == 0.01


def test_a_guard_reads_its_store_only_for_keys_that_are_in(client, name):
    guard = Guard(subject := client.create(name, **LOOSE), {str(n): n for n in range(900)})
    guard.backfill()
    assert [guard.get(str(n)) for n in range(898, 1000)] == [898, 899] + [None] * 100
    assert (guard.stats().saved, subject.stats().complete) == (100, True)


def test_the_command_line(server, name, tmp_path):
    def call(*arguments, **options):
        return run(*arguments, "--url", server.url, **options)

    assert "exact" in call("create", name, "--capacity", "1k", "--exact").stdout
    call("insert", name, input="a\nb\nc\n")
    (file := tmp_path / "gone.csv").write_text("id,key\n1,a\n2,x\n")
    assert call("remove", name, file, "-c", "key").stderr.endswith("removed 1 of 2 keys\n")
    removed = json.loads(call("remove", name, "-k", "b", "--json").stdout)
    assert removed == {"keys": 1, "removed": 1, "skipped": 0}
    assert call("query", name, input="a\nb\nc\n").stdout == "c\n"
    shown = " ".join(call("rebuild", name, "--error-rate", "0.1%").stdout.split())
    assert "0.1% planned" in shown
    assert "removed 2 keys" in shown
    server.http.put(f"/v1/filters/{name}plain", json={"capacity": 10})
    assert "--exact" in one_line(call("remove", f"{name}plain", "-k", "a"))
    assert "15.14 GiB at capacity" in run("plan", "--capacity", "1e9", "--exact").stdout


def test_on_the_redis_port_a_set_that_was_created_with_a_spec_stays(server, client, name):
    client.create(name, capacity=3, on_full="reject", exact=True)
    with redis.Redis(port=server.resp_port, host="127.0.0.1") as r:
        pipeline = r.pipeline(transaction=False).sadd(name, 1, 2).sadd(name, 3, 4).sadd(name, 5)
        first, refused, last = pipeline.execute(raise_on_error=False)
        assert (first, "no room" in str(refused), last) == (2, True, 1)
        assert r.bf().mexists(name, 1, 3) == [1, 0]

        chunks, iterator = [], 0
        while (found := r.bf().scandump(name, iterator))[0]:
            chunks.append(found)
            iterator = found[0]
        assert (r.srem(name, 1, 2, 5), r.exists(name), r.type(name)) == (3, 1, b"set")
        for chunk in chunks:
            r.bf().loadchunk(f"{name}copy", *chunk)
        assert r.smismember(f"{name}copy", [1, 3, 5]) == [1, 0, 1]
        assert r.sadd(f"{name}large", *range(20_000)) == r.scard(f"{name}large") == 20_000
        client.filter(f"{name}large").clear()
        assert (r.srem(f"{name}large", 1), r.exists(f"{name}large")) == (0, 1)
        r.sadd(f"{name}large", *range(20_000))
        assert (r.srem(f"{name}large", *range(30_000)), r.exists(f"{name}large")) == (20_000, 0)


async def test_an_attached_filter_asks_only_about_keys_that_may_be_present(start, share_dir):
    server = start("--share-dir", share_dir)
    with Client(server.url) as client:
        remote = client.create("a", capacity=1000, error_rate=0.1, exact=True)
        remote.add_many(range(1000))
        wait_until_shared(attached := vsbbf.attach(remote, share_dir))
        for ask in (
            lambda keys: [key in attached for key in keys],
            lambda keys: attached.contains_many(np.array(keys)),
            lambda keys: attached.contains_many(iter(keys)),
        ):
            before = remote.stats().queried_keys
            assert ask(range(990, 2000)) == [True] * 10 + [False] * 1000
            assert 50 < remote.stats().queried_keys - before < 200
        assert (attached.remove(7), 7 in attached) == (True, False)

        for start_key in range(1000, 9000, 500):  # The bits are replaced on the way.
            remote.add_many(keys := range(start_key, start_key + 500))
            assert all(attached.contains_many(keys))
        assert remote.stats().capacity > 1000
    async with AsyncClient(server.url) as client:
        attached = vsbbf.attach(client.filter("a"), share_dir)
        assert await attached.contains_many(range(5, 9)) == [True, True, False, True]
        assert (await attached.contains(7), await attached.contains(8)) == (False, True)


def test_a_thousand_small_filters_are_cheap(start):
    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))

    server = start("--resp-port", 0, "--fsync", "everysec", preexec_fn=few_files)
    with Link(server.resp_port) as link, Client(server.url) as client:
        before = server.memory_bytes()
        link.send(*(["SADD", n, *range(n, n + 100)] for n in range(1000)))
        assert {link.read() for _ in range(1000)} == {":100"}
        wait_until(lambda: client.stats().used_bytes == 1000 * 18_432)
        for n in range(1000):
            assert link("SMISMEMBER", n, n - 1, n) == ["*", ":0", ":1"]
        assert server.memory_bytes() - before < client.stats().used_bytes + (8 << 20)
        assert len(os.listdir(f"/proc/{server.process.pid}/fd")) < 48
