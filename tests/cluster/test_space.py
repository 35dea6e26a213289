"""What a cluster keeps in JetStream's store, and what happens when that is full."""

import itertools
from contextlib import suppress

import pytest

from tests.support.nats_servers import account
from tests.support.server import wait_until
from vsbbf_client import UnavailableError

RESERVE_BYTES = 1_600_000


def parts(nats):
    return {key for key in nats.blobs("shard-0") if not key.endswith(".index")}


def log_bytes(nats):
    return nats.stream("vsbbf-shard-0")["state"]["bytes"]


def test_only_a_part_that_has_changed_is_written_again(cluster):
    cluster.shard_count, nats = 1, cluster.nats
    client = cluster.start("--snapshot-after", "50KB").client
    quiet, busy = (client.create(name, capacity=20_000) for name in ("quiet", "busy"))
    client.create("untouched", memory="1MB")
    for subject in (quiet, busy):
        subject.add_many(range(10_000))
    wait_until(lambda: log_bytes(nats) < 200_000 and len(parts(nats)) == 2)
    busy.add_many(range(10_000))
    wait_until(lambda: nats.stream("vsbbf-shard-0")["state"]["messages"] == 1)
    before = parts(nats)

    for key in range(1500):
        quiet.contains(key)
    busy.add_many(range(10_000))
    wait_until(lambda: nats.stream("vsbbf-catalogue")["state"]["first_seq"] > 1)
    wait_until(lambda: nats.stream("vsbbf-shard-0")["state"]["messages"] == 1)
    assert parts(nats) == before

    busy.add_many(range(10_000, 20_000))
    wait_until(lambda: len(parts(nats)) == 2 and parts(nats) != before)
    assert len(parts(nats) & before) == 1
    later = cluster.start().client
    assert all(later.filter("quiet").contains_many(range(10_000)))
    assert all(later.filter("busy").contains_many(range(20_000)))
    busy.drop()
    wait_until(lambda: parts(nats) < before)


def test_the_logs_stay_in_proportion_to_the_filters(cluster):
    cluster.shard_count, most_bytes = 16, 0
    subject = cluster.start().client.create("a", capacity=10**6, on_full="degrade")
    for at in range(0, 3 * 10**6, 100_000):  # which is 48 MB of digests
        subject.add_many(range(at, at + 100_000))
        most_bytes = max(most_bytes, cluster.nats.stored_bytes())
    assert most_bytes < 36_000_000
    wait_until(
        lambda: cluster.nats.stored_bytes() < RESERVE_BYTES + 2 * subject.stats().memory_bytes
    )


def test_chunks_that_no_snapshot_has_are_purged(cluster):
    cluster.shard_count, nats = 1, cluster.nats
    node = cluster.start("--snapshot-after", "50KB")
    node.client.create("a", capacity=20_000).add_many(range(10_000))
    wait_until(lambda: parts(nats) and "index" in str(nats.blobs("shard-0")))
    node.stop()
    kept = nats.blobs("shard-0")
    query = {"last_by_subj": "vsbbf.stored.snapshots.pointer.shard-0"}
    revision = nats.manage("MSG.GET", "snapshots", **query)["message"]["seq"]
    for blob_id in (f"{revision}-dead", f"{revision - 1}-dead", "0123456789abcdef"):
        nats.request(f"vsbbf.stored.snapshots.chunk.shard-0.{blob_id}.7", bytes(1000))
    node = cluster.start()
    wait_until(lambda: nats.blobs("shard-0") == kept)
    # Whoever was writing the newest of them can no longer commit.
    assert nats.manage("MSG.GET", "snapshots", **query)["message"]["seq"] > revision


@pytest.mark.parametrize(
    "limit",
    [
        {"count": 1, "jetstream": "max_file_store: 12MB"},
        {"count": 3, "settings": account("max_file: 36MB")},
    ],
    ids=["one server's limit", "an account's on three servers"],
)
def test_a_full_store_answers_queries_and_a_drop_frees_it(cluster, limit):
    cluster.on(**limit)
    node, other = cluster.start(), cluster.start()
    kept = node.client.create("kept", capacity=1000)
    kept.add_many(range(1000))
    large, acknowledged = node.client.create("large", memory="40MB", hashes=1), 0
    with pytest.raises(UnavailableError, match="store is full: drop a filter"):  # noqa: PT012
        for at in itertools.count(0, 20_000):
            large.add_many(range(at, at + 20_000))
            acknowledged = at + 20_000
    assert "store is full" in node.log + other.log
    assert all(other.client.filter("large").contains_many(range(acknowledged)))
    assert all(kept.contains(key) for key in range(200))

    def takes_keys():
        with suppress(UnavailableError):
            return other.client.filter("kept").add_many(range(1000, 21_000))

    large.drop()
    wait_until(takes_keys)
    wait_until(lambda: cluster.nats.stored_bytes() < 3_000_000)
    assert all(cluster.start().client.filter("kept").contains_many(range(21_000)))
