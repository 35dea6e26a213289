"""Exporting from a cluster and importing into one."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

import vsbbf
from tests.cluster.conftest import Nodes
from tests.support.redis_server import Link
from tests.support.server import wait_until
from tests.support.wire import problem
from vsbbf_client import OverBudgetError

GOLDEN = Path(__file__).parents[1] / "golden"
KEYS = range(30_000)
SPECS = {
    "plain": {"capacity": 100_000},
    "grown": {"capacity": 100, "error_rate": 1e-6},
    "degraded": {"capacity": 9000, "on_full": "degrade", "hashes": 2.5},
    "window": {"capacity": 3000, "window": {"seconds": 86_400, "generations": 3}},
    "large": {"memory": "7MB", "capacity": 10**6},
}
SAME = ("capacity", "error_rate", "count", "bits", "on_full", "window", "over_capacity", "layers")


@pytest.fixture(scope="module")
def nodes():
    """Two nodes for each of two clusters on one NATS, one with a shard and one with three."""
    with ExitStack() as stack:
        cluster, flags = Nodes(stack), ["--memory", "40MB", "--resp-port", 0]
        one = ["--shard-count", 1, "--cluster-name", "one", *flags]
        three = ["--shard-count", 3, "--snapshot-after", "200KB", *flags]
        yield {
            1: [cluster.start(*one), cluster.start(*one, "--shards", "none")],
            3: [cluster.start(*three, "--shards", shards) for shards in ("0,1", "2")],
            "cluster": cluster,
        }


@pytest.fixture(autouse=True)
def drop_all(nodes):
    yield
    for client in (nodes[1][0].client, nodes[3][0].client):
        for stats in client.list_filters():
            client.filter(stats.name).drop()


def summary(subject):
    stats = subject.stats()
    return [getattr(stats, field) for field in SAME], subject.contains_many(range(-30_000, 30_000))


def put(node, content):
    return node.http.put("/v1/filters/a/snapshot", content=content)


@pytest.mark.parametrize("spec", SPECS)
def test_a_single_servers_filter_moves_in_and_out_byte_for_byte(nodes, client, name, spec):
    (original := client.create(name, **SPECS[spec])).add_many(KEYS)
    holder, router = (each.client for each in nodes[1])
    router.import_filter("a", data := original.to_bytes())
    assert summary(holder.filter("a")) == summary(original)
    assert router.filter("a").to_bytes() == data

    for subject in (original, router.filter("a")):
        subject.add_many(range(30_000, 60_000))
    assert all(
        client.import_filter(f"{name}2", holder.filter("a").to_bytes()).contains_many(range(60_000))
    )
    assert holder.create("a", **SPECS[spec]).stats().bits == original.stats().bits


@pytest.mark.parametrize("spec", SPECS)
def test_an_export_of_several_shards_imports_as_the_same_filter(nodes, spec):
    one, other = (each.client for each in nodes[3])
    (original := one.create("a", **SPECS[spec])).add_many(KEYS)
    other.create("b", capacity=9).add("replaced")
    copy = other.import_filter("b", data := original.to_bytes())
    assert summary(copy) == summary(original)
    assert copy.to_bytes() == data
    assert one.create("b", **SPECS[spec]).clear().bits == original.clear().bits
    assert not any(copy.contains_many(KEYS))


def test_a_shrunk_filter_stays_small_when_it_is_cleared(nodes, client, name):
    (original := client.create(name, memory="100MB", capacity=10**5)).add_many(KEYS)
    original.shrink(memory="1MB")
    copy = nodes[1][1].client.import_filter("a", original.to_bytes())
    for _ in range(2):
        assert summary(copy) == summary(original)
        for subject in (copy, original):
            subject.clear()
            subject.add_many(range(99))


def test_an_export_under_load_has_every_earlier_key_and_a_later_node_loads_its_import(nodes):
    one, other = (each.client for each in nodes[3])
    subject, acknowledged, stopping = one.create("a", capacity=1000), [0], threading.Event()

    def insert():
        while not stopping.is_set() and (first := acknowledged[-1]) < 500_000:
            subject.add_many(range(first, first + 2000))
            acknowledged.append(first + 2000)

    with ThreadPoolExecutor() as pool:
        inserting = pool.submit(insert)
        wait_until(lambda: acknowledged[-1] > 50_000)
        count = acknowledged[-1]
        other.import_filter("b", other.filter("a").to_bytes())
        stopping.set()
        inserting.result()
    later = nodes["cluster"].start("--shard-count", 3)
    assert all(later.client.filter("b").contains_many(range(count)))
    later.stop()


@pytest.mark.parametrize("shards", [1, 3])
def test_a_bad_file_changes_nothing_and_leaves_no_memory_behind(nodes, shards):
    node, other = nodes[shards]
    node.client.create("a", capacity=10_000).add_many(range(5000))
    data, used = node.client.filter("a").to_bytes(), node.client.stats().used_bytes
    node.client.filter("a").add("later")
    flipped = [
        data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(0, len(data), 331)
    ]
    for bad in (b"", b"keys\n" * 9, data[:20], data[:-1], data + b"\0", *flipped):
        problem(put(other, bad), 422, "invalid_file")
    for unsized in (data[:-1], data[: len(data) // 2], data + b"\0"):
        problem(put(other, iter([unsized])), 422, "invalid_file")
    assert "later" in node.client.filter("a")
    assert (node.client.stats().used_bytes, node.client.stats().filters) == (used, 1)


def test_an_upload_that_breaks_off_is_abandoned(nodes):
    def pieces():
        yield data[: len(data) // 2]
        wait_until(lambda: node.client.stats().used_bytes)
        raise httpx.WriteError("the client gives up")

    node, data = nodes[1][0], vsbbf.Filter(memory="4MB", capacity=10**6).to_bytes()
    with pytest.raises(httpx.WriteError):
        put(node, pieces())
    wait_until(lambda: not node.client.stats().used_bytes, seconds=20)  # It would lapse after 60.


def test_parts_that_have_changed_places_are_refused(nodes):
    node = nodes[3][0]
    node.client.create("a", capacity=10_000).add_many(range(5000))
    header, *parts = node.client.filter("a").to_bytes().split(b"\x89VSBBF\r\n")
    swapped = b"\x89VSBBF\r\n".join([header, parts[1], parts[0], parts[2]])
    assert "impossible part" in problem(put(node, swapped), 422, "invalid_file")["detail"]


def test_a_file_that_a_cluster_cannot_take_says_why(nodes, server):
    one, three = nodes[1][0], nodes[3][0]
    ordinary = vsbbf.Filter(capacity=9).to_bytes()
    sharded = three.client.create("a", capacity=9).to_bytes()
    for node, data, cause in [
        (
            three,
            ordinary,
            "from a single server or one shard, and this cluster has --shard-count 3",
        ),
        (one, sharded, "from a cluster of 3 shards, and this cluster has --shard-count 1"),
        (server, sharded, "only a cluster with the same --shard-count"),
    ]:
        assert cause in problem(put(node, data), 422, "invalid_file")["detail"]
    with pytest.raises(vsbbf.InvalidFileError, match="cluster of several shards"):
        vsbbf.Filter.from_bytes(sharded)
    rejecting = vsbbf.Filter(capacity=9, on_full="reject").to_bytes()
    for data in (rejecting, (GOLDEN / "exact-v2.vsbbf").read_bytes()):
        problem(put(one, data), 409, "not_in_cluster")
    with pytest.raises(OverBudgetError, match="has no room for its part"):
        one.client.import_filter("a", vsbbf.Filter(memory="41MB", capacity=10**6).to_bytes())


def test_the_pinned_export_of_three_shards_opens_whole(nodes):
    subject = nodes[3][0].client.import_filter("a", GOLDEN / "sharded-v1.vsbbf")
    assert subject.contains_many(range(1100)) == [True] * 1000 + [False] * 100
    assert subject.to_bytes() == (GOLDEN / "sharded-v1.vsbbf").read_bytes()


def test_an_export_breaks_off_when_its_filter_is_cleared(nodes):
    node = nodes[3][0]
    subject = node.client.create("a", memory="50MB", capacity=10**6)
    with node.http.stream("GET", "/v1/filters/a/snapshot") as download:
        subject.clear()
        with pytest.raises(httpx.RemoteProtocolError):
            download.read()


def test_the_redis_port_dumps_and_loads(nodes):
    with Link(nodes[3][0].resp_port) as one, Link(nodes[3][1].resp_port) as other:
        one("BF.ADD", "a", "key")
        _, iterator, chunk = one("BF.SCANDUMP", "a", 0)
        assert other("BF.LOADCHUNK", "b", iterator[1:], chunk) == "+OK"
        assert one("BF.MEXISTS", "b", "key", "no") == ["*", ":1", ":0"]


def test_an_export_breaks_off_when_the_node_that_it_reads_from_stops(cluster):
    holder, router = cluster.start(), cluster.start("--shards", "none")
    router.client.create("a", memory="50MB", capacity=10**6)
    with router.http.stream("GET", "/v1/filters/a/snapshot") as download:
        holder.stop()
        with pytest.raises(httpx.RemoteProtocolError):
            download.read()
