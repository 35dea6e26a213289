"""Nodes that come and go, over good links and bad, and ones that must not join."""

import asyncio
from contextlib import suppress

import pytest

from tests.support.nats_servers import account
from tests.support.server import vsbbf, wait_until
from tests.support.tcp_link import TcpLink
from tests.support.wire import problem
from vsbbf.cluster.jetstream import setup
from vsbbf.cluster.jetstream.connection import Address
from vsbbf.cluster.node import Node
from vsbbf.cluster.store import ClusterStore
from vsbbf.errors import ClusterUnavailableError, Error
from vsbbf.kernel.keys import digest_all

OFTEN = ["--snapshot-after", "50KB"]


def through(link):
    return ["--cluster", f"nats://127.0.0.1:{link.port}"]


def test_shards_move_to_new_nodes_without_keys_or_downtime(cluster):
    old, router = cluster.start(*OFTEN), cluster.start("--shards", "none")
    subject, cleared = (router.client.create(name, capacity=1000, error_rate=1e-9) for name in "ab")
    for at in range(0, 40_000, 2000):
        subject.add_many(range(at, at + 2000))
        cleared.add(at)
    wait_until(lambda: cluster.nats.stream("vsbbf-shard-0")["state"]["first_seq"] > 1)
    router.client.create("dropped", memory="200MB").drop()
    cleared.clear()
    cleared.add("after")

    assert "do not fit its --memory" in cluster.refusal("--memory", "30KB")
    first = cluster.start("--shards", 0, "--memory", "10MB")
    cluster.start("--shards", 1)
    assert old.stop() == 0
    assert all(subject.contains_many(range(40_000)))
    assert cleared.contains_many([0, 38_000, "after"]) == [False, False, True]

    first.stop()
    answer = router.http.post("/v1/filters/a/query", json={"keys": [*range(99)]})
    assert "shard 0" in problem(answer, 503, "cluster_unavailable")["detail"]
    problem(router.http.put("/v1/filters/c", json={"capacity": 9}), 503, "cluster_unavailable")


def test_a_node_says_why_it_is_not_ready(cluster):
    cluster.nats.kill(0)
    node = cluster.start(ready=False)
    problem(node.http.get("/v1/filters/a/query?key=a"), 503, "not_ready")
    assert "connecting to NATS" in problem(node.http.get("/readyz"), 503, "not_ready")["detail"]
    cluster.nats.start(0)
    wait_until(lambda: node.http.get("/readyz").is_success)


def test_a_join_over_a_slow_link_that_stalls_fetches_the_snapshots_once(cluster):
    cluster.shard_count = 8
    subject = cluster.start(*OFTEN).client.create("a", memory="16MB", capacity=10**6, hashes=1)
    subject.add_many(range(600_000))
    logs = [f"shard-{n}" for n in range(8)]
    wait_until(lambda: all(map(cluster.nats.blobs, logs)))
    with TcpLink(cluster.nats.ports[0], bytes_per_second=5_000_000) as link:
        node = cluster.start(*through(link), ready=False)
        wait_until(lambda: link.received_bytes > 6_000_000)
        detail = problem(node.http.get("/readyz"), 503, "not_ready")["detail"]
        assert "of 8 shards are loaded" in detail
        assert "of snapshots" in detail
        link.stall(3.5)  # which is longer than a read may take
        wait_until(lambda: node.http.get("/readyz").is_success)
        assert link.received_bytes < 1.3 * cluster.nats.stored_bytes()
        assert all(node.client.filter("a").contains_many(range(600_000)))
        assert "not ready yet" in node.log


def test_a_join_costs_no_more_after_many_queries_and_small_inserts(cluster):
    def messages_to_join():
        with TcpLink(cluster.nats.ports[0]) as link:
            before = cluster.nats.messages_received()
            node = cluster.start(*through(link))
            messages = cluster.nats.messages_received() - before
            node.stop()
            return messages, link.received_bytes

    subject = cluster.start().client.create("a", capacity=10**6)
    at_first, _ = messages_to_join()
    for key in range(200):
        subject.add(key)
    logs = [cluster.nats.stream(f"vsbbf-shard-{n}")["state"]["last_seq"] for n in range(2)]
    for key in range(3000):
        subject.contains(key)
    assert logs == [cluster.nats.stream(f"vsbbf-shard-{n}")["state"]["last_seq"] for n in range(2)]
    messages, size_bytes = messages_to_join()
    assert messages < at_first + 150  # Most are the heartbeats of however long a start takes.
    assert size_bytes < 800_000  # All 3,400 barriers would take 1.2 MB.


async def test_a_node_with_much_to_send_leaves_a_link_that_has_gone_dark(cluster, caplog):
    with TcpLink(cluster.nats.ports[0]) as link:
        node = Node(Address([f"nats://127.0.0.1:{link.port}"], "vsbbf"), [0], 1, 1 << 26, 1 << 26)
        await (store := ClusterStore(node, 9)).open()
        try:
            await store.create("a", {"capacity": 1000})
            link.go_dark()
            for _ in range(
                40
            ):  # That is more than the kernel takes, so the rest waits in the node.
                await node._connection.publish("nobody", bytes(500_000))
            async with asyncio.timeout(60):
                while True:
                    with suppress(ClusterUnavailableError):
                        assert all((await store.insert("a", digest_all(["key"]))).added)
                        break
        finally:
            await store.close()
    assert "the connection to NATS is lost" in caplog.text


def test_mistakes_in_the_flags_are_one_line(cluster):
    cluster.start()
    for more, cause in [
        (["--shard-count", 3], "has fixed the number of shards: start with --shard-count 2"),
        (["--shards", "1-2"], "from 0 to 1"),
        (["--follow", "a=redis://b"], "not available in a cluster"),
        (["--cluster", "http://s3cret@a"], "--cluster must be like"),
    ]:
        done = vsbbf("serve", "--port", 0, *cluster.flags(*more))
        assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
        assert cause in done.stderr
        assert "s3cret" not in done.stderr


USER = "users: [{ user: u, password: p, permissions: { publish: { deny: '%s' } } }]"


@pytest.mark.parametrize(
    ("servers", "settings", "cause"),
    [
        (2, "", "run 3 or more with JetStream, or one alone"),
        (1, account("max_streams: 3"), "needs 4 streams.*max_streams of 3"),
        (1, account("max_bytes_required: true"), "has max_bytes_required"),
        (1, account("max_file: 0"), "no room on disk"),
        (1, account("").replace("jetstream {  },", ""), "JetStream is not enabled"),
        (1, f"authorization {{ {USER % '$JS.API.>'} }}\nno_auth_user: u", "permissions violation"),
        (1, "max_payload: 64KB", "max_payload"),
    ],
    ids=["two", "max_streams", "max_bytes_required", "max_file", "off", "denied", "max_payload"],
)
async def test_a_node_gives_up_on_a_nats_that_cannot_hold_it(
    cluster, monkeypatch, servers, settings, cause
):
    monkeypatch.setattr(setup, "STARTING_SECONDS", 0.3)
    nats = cluster.on(servers, settings)
    with pytest.raises(Error, match=cause):
        await Node(Address(nats.url.split(","), "vsbbf"), [0], 2, 1 << 26, 1 << 26).join()
    assert nats.stream("vsbbf-shard-0") is None
