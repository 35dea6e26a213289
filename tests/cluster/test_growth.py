"""Replicas that share their nodes with different shards must still grow alike."""

import pytest

from tests.support.server import wait_until
from vsbbf.cluster.catalogue import ClusterCatalogue
from vsbbf.cluster.catalogue_entry import encode_plan
from vsbbf.cluster.shard.quota import granted_bytes, is_worth_asking
from vsbbf.cluster.sharding import plans_for
from vsbbf_client import OverBudgetError

SHARDS = ["0,1", "1,2", "0,2"]


def layers(node, name):
    """A node answers from its own shards where it can."""
    return [
        (each.bits, each.capacity, each.count) for each in node.client.filter(name).stats().layers
    ]


def test_replicas_grow_alike_and_every_node_restarts_with_its_own_flags(cluster):
    def start(shards):
        return cluster.start("--shards", shards, "--memory", "1MB", "--snapshot-after", "50KB")

    cluster.shard_count = 3
    nodes = list(map(start, SHARDS))
    for name in "ab":
        nodes[0].client.create(name, capacity=3000, error_rate=1e-4)
    for at in range(0, 600_000, 20_000):
        nodes[at % 3].client.filter("ab"[at // 20_000 % 2]).add_many(range(at, at + 20_000))
    assert nodes[0].client.filter("a").stats().over_capacity
    for name in "ab":
        assert layers(nodes[0], name) == layers(nodes[1], name) == layers(nodes[2], name)
    used = {each.client.stats().used_bytes for each in nodes}
    assert len(used) == 1
    assert 980_000 < min(used) <= 1_000_000
    with pytest.raises(OverBudgetError, match="has no room for its part"):
        nodes[0].client.create("c", capacity=3000)

    wait_until(lambda: all(cluster.nats.blobs(f"shard-{n}") for n in range(3)))
    for at, shards in enumerate(SHARDS):
        assert nodes[at].stop() == 0
        nodes[at] = start(shards)
    assert {each.client.stats().used_bytes for each in nodes} == used
    assert all(nodes[0].client.filter("a").contains_many(range(560_000, 580_000)))
    nodes[0].client.filter("a").clear()
    assert all(nodes[1].client.create("c", capacity=100, error_rate=1e-9).add_many(range(5000)))


def test_growth_leaves_room_for_a_node_that_is_restarting(cluster):
    whole = cluster.start("--memory", "1MB")
    half, _ = (cluster.start("--memory", "1MB", "--shards", n) for n in range(2))
    subject = half.client.create("a", capacity=3000, error_rate=1e-4)
    whole.stop()
    subject.add_many(range(500_000))
    assert all(cluster.start("--memory", "1MB").client.filter("a").contains_many(range(500_000)))


def test_a_layer_that_was_cut_short_stays_so_when_memory_is_freed():
    catalogue, plan = ClusterCatalogue(1), encode_plan(plans_for({"capacity": 9}, 1)[0])
    for catalogue.revision, name in enumerate("ab", 1):
        catalogue._do_create(name, plan, plan, 20_000, 9, 100_000)
    assert granted_bytes(catalogue.entry("a"), 20_000, 90_000) is None
    catalogue._do_grow(1, 0, 110_000, 100_000)
    assert granted_bytes(catalogue.entry("a"), 20_000, 90_000) == 60_000
    assert not is_worth_asking(catalogue.entry("a"), 80_000, 100_000 - catalogue.reserved_bytes)

    catalogue._do_drop("b")
    catalogue._do_grow(1, 0, 300_000, 100_000)
    assert granted_bytes(catalogue.entry("a"), 20_000, 90_000) == 60_000
    assert granted_bytes(catalogue.entry("a"), 80_000, 220_000) == 20_000
    catalogue._do_clear("a")
    assert (catalogue.reserved_bytes, catalogue.entry("a").cuts) == (20_000, ())
