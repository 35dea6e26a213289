"""Reject, shrink, merge, export and import over HTTP, and many connections on one name."""

import random
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.support.server import wait_until
from tests.support.wire import problem, read_response, request_bytes
from vsbbf import Filter


def used_bytes(http):
    return http.get("/v1/stats").json()["used_bytes"]


def test_reject(client, http, name):
    client.create(name, capacity=10, on_full="reject")
    problem(
        http.post(f"/v1/filters/{name}/insert", json={"keys": [*range(11)]}), 409, "filter_full"
    )
    assert client.filter(name).stats().count == 0


def test_a_window_expires_keys_by_the_real_clock(client, name):
    recent = client.create(name, capacity=10, window={"seconds": 0.2})
    assert recent.add("a")
    wait_until(lambda: "a" not in recent)


def test_merge_names_what_differs(client, http, name):
    for tail, capacity in (("a", 100), ("b", 100), ("c", 900)):
        client.create(name + tail, capacity=capacity).add(tail)
    path = f"/v1/filters/{name}a/merge"
    refusal = problem(http.post(path, json={"sources": [name + "c"]}), 409, "incompatible_filters")
    assert f"'{name}c' differs from the target in bits" in refusal["detail"]
    problem(http.post(path, json={"sources": []}), 422, "invalid_spec")
    assert http.post(path, json={"sources": [name + "b"]}).json()["count"] == 2


def test_a_shrunk_filter_still_matches_the_spec_it_was_created_with(client, name):
    client.create(name, memory="1MB").shrink(memory="100KB")
    assert client.create(name, memory="1MB").stats().memory_bytes <= 100_000


def test_a_server_and_a_process_exchange_the_same_file(client, http, name, tmp_path):
    local = Filter(capacity=1000)
    local.add_many(range(400_000))
    local.save(tmp_path / "saved")
    data, path = (tmp_path / "saved").read_bytes(), f"/v1/filters/{name}/snapshot"
    assert [http.put(path, content=data).status_code for _ in range(2)] == [201, 200]
    assert all(client.filter(name).contains_many(range(400_000)))
    assert http.get(path).content == data


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-1], "truncated"),
        (lambda data: data + b"x", "padded"),
        (lambda data: data[:2_000_000] + b"\1" + data[2_000_001:], "damaged"),
        (lambda data: data[:8] + b"\3" + data[9:], "version 3"),
    ],
)
def test_a_bad_import_leaves_the_filter_and_the_budget(client, http, name, damage, cause, chunked):
    existing, path = client.create(name, memory="3MB"), f"/v1/filters/{name}/snapshot"
    data = damage(http.get(path).content)
    existing.add("kept")
    before = used_bytes(http)
    response = http.put(path, content=iter([data]) if chunked else data)
    assert cause in problem(response, 422, "invalid_file")["detail"]
    assert ("kept" in existing, used_bytes(http)) == (True, before)


def test_an_import_over_budget_is_refused_from_its_header(client, http, name, start):
    client.create(name, memory="3MB")
    data, small = http.get(f"/v1/filters/{name}/snapshot").content, start("--memory", "1MB")
    with small.connect() as link, link.makefile("rb") as file:
        link.sendall(request_bytes("PUT", "/v1/filters/a/snapshot", data)[:1000])
        assert read_response(file)[1]["code"] == "over_budget"


def test_an_abandoned_import_gives_its_memory_back(client, http, server, name):
    client.create(name, memory="3MB")
    data, before = http.get(f"/v1/filters/{name}/snapshot").content, used_bytes(http)
    with server.connect() as link:
        link.sendall(request_bytes("PUT", f"/v1/filters/{name}/snapshot", data)[:2_000_000])
        wait_until(lambda: used_bytes(http) > before)
    wait_until(lambda: used_bytes(http) == before)


def test_a_slow_export_holds_up_no_one_and_breaks_off_at_a_clear(client, server, name):
    exported = client.create(name, memory="64MB")
    with server.connect() as link:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        link.sendall(request_bytes("GET", f"/v1/filters/{name}/snapshot"))
        received = len(link.recv(100))
        assert exported.add("a")
        exported.clear()
        while chunk := link.recv(1 << 20):
            received += len(chunk)
    assert received < 64e6


def test_many_connections_create_fill_and_drop_one_name(start):
    server = start()

    def work(seed):
        rng, statuses = random.Random(seed), Counter()
        with httpx.Client(base_url=f"{server.url}/v1/filters", trust_env=False) as http:
            for _ in range(25):
                statuses["put", http.put("/x", json={"capacity": 3_000_000}).status_code] += 1
                keys = "\n".join(map(str, range(rng.choice([1, 40_000]))))
                filled = http.post(
                    "/x/insert", content=keys, headers={"content-type": "text/plain"}
                )
                statuses["insert", filled.status_code] += 1
                statuses["delete", http.delete("/x").status_code] += 1
        return statuses

    with ThreadPoolExecutor(12) as pool:
        statuses = sum(pool.map(work, range(12)), Counter())
    assert {status for _, status in statuses} <= {200, 201, 204, 404}
    assert statuses["put", 201] == statuses["delete", 204] > 0
    assert used_bytes(server.http) == 0
