"""What each format keeps in JetStream. Every later release must read these."""

import asyncio
import json
from dataclasses import replace
from pathlib import Path

import nats
import pytest

from tests.support.server import wait_until
from vsbbf.cluster import sharding
from vsbbf.cluster.catalogue import ClusterCatalogue, LogMark
from vsbbf.cluster.catalogue_entry import CatalogueEntry
from vsbbf.cluster.replication.position import Position
from vsbbf.filter.sizing.plan import Plan
from vsbbf.filter.spec import Window
from vsbbf.kernel.keys import digest_all

GOLDEN = Path(__file__).parents[1] / "golden"
PLAIN = """{"capacity": 9, "error_rate": 0.01, "layer_bits": 512, "hashes": 7.0, "on_full": "grow",
    "expansion": 2, "window": null}"""
TIMED = """{"capacity": 5, "error_rate": 0.5, "layer_bits": 576, "hashes": 1.5,
    "on_full": "degrade", "expansion": null, "window": [60.0, 4]}"""
LOG = [
    *[f'[9, "begin", {PLAIN}, {TIMED}, 100]'] * 4,
    '[9, "name", 1, "a"]',
    '[9, "name", 2, "b"]',
    '[9, "name", 3, "c"]',
    '[9, "abandon", 4]',
    '[9, "swap", "a", "b"]',
    '[9, "rename", "b", "c"]',
    '[9, "drop", "a"]',
    '[9, "clear", "c"]',
    '[9, "expire", "c", 30, 1, null]',
    '[9, "mark", "c", "1-1-10"]',
]
SNAPSHOT = f"""[14, [{{"id": 1, "name": "c", "incarnation": 1, "named_at": 10, "expires_at": 30.0,
    "complete": true, "whole": {PLAIN}, "shard": {TIMED}}}]]"""
PLANS = (
    Plan(9, 0.01, 512, 7.0, "grow", None, 2),
    Plan(5, 0.5, 576, 1.5, "degrade", Window(60, 4), None),
)
COST = 3072 + 5 * (4096 + 3072)
ENTRY = CatalogueEntry(1, *PLANS, "c", 1, 10, 30.0, True, COST, COST)
LOG_2 = [
    '[9, "upgrade", 2]',
    f'[9, "create", "a", {PLAIN}, {TIMED}, 100, 9, 1000]',
    f'[9, "begin_import", {PLAIN}, {TIMED}, 200, "abcd"]',
    '[9, "continue_import", 3, 300, 1000]',
    '[9, "finish_import", 3, "a", true, 9]',
    '[9, "grow", 3, 0, 5000, 1000]',
    '[9, "grow", 3, 0, 1200, null]',
    '[9, "restart_log", 1, 0, 7, 2.5]',
]
SNAPSHOT_2 = f"""[8, [{{"id": 3, "name": "a", "incarnation": 0, "named_at": 5, "expires_at": null,
    "complete": false, "whole": {PLAIN}, "shard": {TIMED}, "empty_bytes": 200,
    "reserved_bytes": 1200, "cuts": [1000], "empty_header": "abcd", "is_imported": true,
    "lost_shards": [1]}}]]"""
FACTS_2 = {"format": 2, "logs": [[0, 0, 0, 0, 0], [1, 7, 2.5, 7, 2.5]]}


def after(log):
    catalogue = ClusterCatalogue(2)
    for sequence, command in enumerate(log, 1):
        catalogue.apply_command(command.encode(), sequence)
    return catalogue


def restored(snapshot, facts):
    (catalogue := ClusterCatalogue(2)).restore(snapshot.encode(), facts, 0)
    return catalogue


def test_the_first_formats_log_and_snapshot_give_the_same_catalogue():
    for catalogue in (after(LOG), restored(SNAPSHOT, None)):
        assert (catalogue.revision, catalogue.entries) == (14, {1: ENTRY})
        assert (catalogue.format, catalogue.reserved_bytes) == (1, COST)


def test_a_rename_that_replaces_nothing_is_logged_by_this_name():
    renames = ['[9, "rename_if_free", "a", "b"]', '[9, "rename_if_free", "a", "d"]']
    catalogue = after([*LOG[:7], *renames])
    assert [catalogue.entry(name).id for name in catalogue.sorted_names] == [2, 3, 1]


def test_the_second_formats_log_gives_this_snapshot_which_loads():
    entry = CatalogueEntry(3, *PLANS, "a", 0, 5, None, False, 200, 1200, (1000,), "abcd", True)
    for catalogue in (after(LOG_2), restored(SNAPSHOT_2, FACTS_2)):
        assert catalogue.entries == {3: replace(entry, lost_shards=(1,))}
        assert catalogue.marks == [LogMark(), LogMark(1, Position(7, 2.5))]
        assert json.loads(catalogue.encode_entries()) == json.loads(SNAPSHOT_2)
        assert catalogue.encode_facts() == FACTS_2


def test_keys_keep_their_shards():
    shards = [next(iter(sharding.split(digest_all([key]), 16)[0])) for key in range(12)]
    assert shards == [0, 3, 8, 0, 8, 13, 0, 5, 1, 5, 14, 4]


@pytest.mark.parametrize("version", [1, 2])
def test_stored_streams_open_whole(cluster, version):
    """Each archive is a NATS server's store, with snapshots and the logs' tails after them."""

    def check(client):
        assert [each.name for each in client.list_filters()] == [
            "cleared",
            "empty",
            "grown",
            "late",
        ]
        assert all(client.filter("grown").contains_many([*range(4000), "tail"]))
        assert not any(client.filter("grown").contains_many(range(4000, 5000)))
        assert client.filter("cleared").contains_many(["before", "after"]) == [False, True]
        assert client.filter("late").contains_many(range(30)) == [True] * 20 + [False] * 10
        assert client.filter("empty").stats().count == 0

    nats = cluster.on(1, archive=GOLDEN / f"cluster-v{version}.tar.xz")
    before = nats.blobs("shard-0")
    first = cluster.start("--snapshot-after", "8KB", "--memory", "400KB")
    check(first.client)
    # The layers that it has grown are reserved, or this would seem to fit.
    free_bytes = first.client.stats().free_bytes
    assert not first.client.plan(memory=free_bytes).fits
    first.client.filter("grown").add_many(range(10_000, 14_000))
    wait_until(lambda: nats.blobs("shard-0").keys() - before.keys())
    first.stop()
    check(later := cluster.start("--memory", "400KB").client)
    assert all(later.filter("grown").contains_many(range(10_000, 14_000)))
    assert nats.manage("INFO", "catalogue")["config"]["metadata"]["vsbbf.format"] == "2"


async def test_a_node_takes_over_only_once_those_of_the_first_format_have_gone(cluster):
    servers = cluster.on(1, archive=GOLDEN / "cluster-v1.tar.xz")
    async with await nats.connect(servers.url) as old_node:
        node = await asyncio.to_thread(cluster.start, ready=False)
        for _ in range(30):  # which takes longer than a node listens for others
            await old_node.publish("vsbbf.nodes", b'{"id": "old-1", "shards": [0, 1]}')
            await asyncio.sleep(0.1)
        assert "of the previous release has stopped: old-1" in node.http.get("/readyz").text
        info = await old_node.jetstream().stream_info("vsbbf-catalogue")
        assert info.config.metadata["vsbbf.format"] == "1"
        await old_node.publish("vsbbf.nodes", b'{"id": "old-1"}')
    wait_until(lambda: node.http.get("/readyz").is_success)
