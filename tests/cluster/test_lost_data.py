"""Streams that are made anew, purged or deleted, under nodes that run and nodes that start."""

import signal
from base64 import b64decode

import pytest

from tests.support.server import wait_until
from tests.support.wire import problem
from vsbbf_client import UnavailableError

KEYS = range(1000)


def ask(node, keys):
    return node.http.post("/v1/filters/a/query", json={"keys": [*keys]})


def never_absent(node, keys):
    """Return whether the node has answered. It must not report any of the keys absent."""
    answer = ask(node, keys)
    assert all(answer.json()["present"]) if answer.is_success else answer.status_code == 503
    return answer.is_success


def why_not_ready(node):
    return wait_until(lambda: node.http.get("/readyz").json().get("detail"))


@pytest.mark.parametrize("is_disconnected", [False, True], ids=["connected", "disconnected"])
def test_a_paused_node_does_not_take_a_new_log_for_the_old_one(cluster, is_disconnected):
    cluster.shard_count = 1
    paused = cluster.start()
    paused.client.create("a", capacity=10_000).add_many(range(-40, 0))
    paused.process.send_signal(signal.SIGSTOP)
    if is_disconnected:
        cluster.nats.kill(0)
        cluster.nats.start(0)
    cluster.nats.make_anew("shard-0")
    writer = cluster.start()
    writer.client.filter("a").add_many(KEYS)
    for key in range(1000, 1020):
        writer.client.filter("a").add(key)
    writer.stop()
    paused.process.send_signal(signal.SIGCONT)
    wait_until(lambda: never_absent(paused, range(1020)))
    assert not never_absent(paused, range(-40, 0))


def test_a_paused_node_does_not_take_a_new_catalogue_for_the_old_one(cluster):
    paused = cluster.start()
    paused.client.create("a", capacity=10_000)
    paused.process.send_signal(signal.SIGSTOP)
    for stream in ("catalogue", "shard-0", "shard-1", "snapshots"):
        cluster.nats.make_anew(stream)
    subject = cluster.start().client.create("a", capacity=10_000)
    for key in range(50):
        subject.add(key)
    paused.process.send_signal(signal.SIGCONT)
    while "has lost acknowledged data" not in paused.http.get("/readyz").text:
        assert not never_absent(paused, range(50))
    assert not never_absent(paused, range(50))
    assert "has seen vsbbf-catalogue go back" in cluster.refusal()


def test_a_lost_log_leaves_a_way_to_rescue_the_keys_and_never_an_absent_one(cluster):
    node = cluster.start()
    subject = node.client.create("a", capacity=10_000, error_rate=1e-9)
    subject.add_many(KEYS)
    cluster.nats.make_anew("shard-0")
    assert "vsbbf-shard-0: its log has gone back or was made anew" in why_not_ready(node)
    assert never_absent(node, KEYS)
    assert "still has its keys: export the filters" in cluster.refusal()
    backup = subject.to_bytes()

    later = cluster.start("--skip-damaged")
    wait_until(lambda: node.http.get("/readyz").is_success)
    for each in (node, later):
        assert (
            "import it from a backup" in problem(ask(each, KEYS), 503, "filter_damaged")["detail"]
        )
        assert each.client.stats().damaged_filters == ["a"]
    problem(node.http.get("/v1/filters/a/snapshot"), 503, "filter_damaged")
    assert not any(subject.add_many(KEYS))
    assert node.client.create("b", capacity=100).contains_many(range(9)) == [False] * 9

    node.client.import_filter("a", backup)
    assert later.client.filter("a").contains_many(range(999, 1020)) == [True] + [False] * 20
    assert later.client.stats().damaged_filters == []


@pytest.mark.parametrize(
    ("action", "stream"),
    [("PURGE", "shard-0"), ("PURGE", "catalogue"), ("PURGE", "snapshots"), ("DELETE", "snapshots")],
)
def test_a_node_that_runs_writes_again_what_was_purged(cluster, action, stream):
    cluster.shard_count = 1
    old = cluster.start("--snapshot-after", "1KB")
    subject = old.client.create("a", capacity=1000)
    subject.add_many(KEYS)
    wait_until(lambda: cluster.nats.stream("vsbbf-shard-0")["state"]["first_seq"] > 1)
    subject.add("last")
    cluster.nats.manage(action, stream)
    wait_until(lambda: cluster.nats.stream(f"vsbbf-{stream}"))
    new = cluster.start()
    old.stop()
    assert all(new.client.filter("a").contains_many([*KEYS, "last"]))


def test_a_purged_log_that_no_node_holds_stops_a_start_unless_its_keys_are_given_up(cluster):
    node = cluster.start()
    node.client.create("a", capacity=10_000).add_many(KEYS)
    node.stop()
    cluster.nats.manage("PURGE", "shard-0")
    refusal = cluster.refusal()
    assert "cannot load vsbbf-shard-0: message 1 was purged" in refusal
    assert "--skip-damaged" in refusal

    subject = cluster.start("--skip-damaged").client.filter("a")
    with pytest.raises(UnavailableError, match="is damaged"):
        subject.contains_many(KEYS)
    subject.clear()
    assert [subject.add(0), *subject.contains_many(range(9))] == [True, True] + [False] * 8


def test_a_snapshot_that_lacks_one_chunk_is_written_again(cluster):
    cluster.shard_count, nats = 1, cluster.nats
    subject = cluster.start("--snapshot-after", "1KB").client.create("a", memory="1MB", hashes=1)
    subject.add_many(range(70_000))
    wait_until(lambda: len(nats.blobs("shard-0")) == 2)
    query = {"seq": 1, "next_by_subj": "vsbbf.stored.snapshots.chunk.shard-0.>"}
    first = nats.manage("MSG.GET", "snapshots", **query)["message"]["seq"]
    nats.manage("MSG.DELETE", "snapshots", seq=first)
    assert never_absent(cluster.start(), KEYS)


def test_a_catalogue_that_has_lost_a_clear_stops_a_start(cluster):
    def stored(sequence):
        return b64decode(nats.manage("MSG.GET", "catalogue", seq=sequence)["message"]["data"])

    nats, node = cluster.nats, cluster.start()
    subject = node.client.create("a", capacity=10_000)
    earlier = [stored(n + 1) for n in range(nats.stream("vsbbf-catalogue")["state"]["last_seq"])]
    subject.clear()
    subject.add_many(KEYS)
    node.stop()
    nats.make_anew("catalogue")
    for message in earlier + [b"\0"] * 20:  # The barriers make it as long as it was.
        nats.request("vsbbf.stored.catalogue", message)
    assert "rests on changes that vsbbf-catalogue has lost" in cluster.refusal()


def test_a_missing_stream_is_named(cluster):
    node = cluster.start("--snapshot-after", "1KB")
    subject = node.client.create("a", capacity=1000)
    for at in range(0, 2000, 200):
        subject.add_many(range(at, at + 200))
    wait_until(lambda: len(cluster.nats.blobs("shard-0")) == 2)
    cluster.nats.manage("DELETE", "shard-0")
    assert "vsbbf-shard-0: its stream is missing" in why_not_ready(node)
    assert node.client.stats().cluster.replicas == [0, 1]
    assert "vsbbf-shard-0 is missing" in cluster.refusal()
    problem(ask(cluster.start("--skip-damaged"), KEYS), 503, "filter_damaged")
    cluster.nats.manage("DELETE", "catalogue")
    assert "vsbbf-catalogue is missing" in cluster.refusal("--skip-damaged")


def test_a_node_that_has_no_room_for_a_shard_is_not_ready(cluster):
    roomy, small = cluster.start(), cluster.start("--memory", "1MB")
    small.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: len(roomy.client.stats().cluster.nodes) == 1)
    roomy.client.create("a", memory="4MB").add_many(KEYS)
    small.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "with its bookkeeping" in why_not_ready(small))
    assert never_absent(small, KEYS)
    roomy.client.filter("a").drop()
    wait_until(lambda: small.http.get("/readyz").is_success)
