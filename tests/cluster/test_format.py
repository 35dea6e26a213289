"""What version 1 keeps in JetStream, as bytes. Every later release must read these."""

import json
from types import SimpleNamespace

from vsbbf.cluster import sharding
from vsbbf.cluster.catalogue import CatalogueReplica
from vsbbf.cluster.catalogue_entry import CatalogueEntry
from vsbbf.cluster.shard import TARGET
from vsbbf.filter.sizing.plan import Plan
from vsbbf.filter.spec import Window
from vsbbf.kernel.keys import digest_all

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
STATE = (14, {1: CatalogueEntry(1, *PLANS, "c", 1, 10, 30.0, True)})


def empty_catalogue():
    stream = SimpleNamespace(part="catalogue")
    return CatalogueReplica(None, stream, stream, 1)


async def test_the_catalogues_log_gives_this_snapshot():
    catalogue, written = empty_catalogue(), {}
    for sequence, change in enumerate(LOG, 1):
        await catalogue.apply(change.encode(), sequence)
    assert (catalogue.revision, catalogue.entries) == STATE

    async def write(name, pieces):
        written[name] = json.loads(b"".join(pieces))

    await catalogue.begin_saving()(SimpleNamespace(write=write))
    assert written == {"catalogue": json.loads(SNAPSHOT)}


async def test_a_rename_that_replaces_nothing_is_logged_by_this_name():
    catalogue = empty_catalogue()
    renames = ['[9, "rename_if_free", "a", "b"]', '[9, "rename_if_free", "a", "d"]']
    for sequence, change in enumerate([*LOG[:7], *renames], 1):
        await catalogue.apply(change.encode(), sequence)
    assert [catalogue.entry(name).id for name in catalogue.sorted_names] == [2, 3, 1]


async def test_the_catalogues_snapshot_loads():
    async def read():
        return SNAPSHOT.encode()

    catalogue = empty_catalogue()
    await catalogue.load({"catalogue": SimpleNamespace(read=read)}.get)
    assert (catalogue.revision, catalogue.entries) == STATE


def test_keys_keep_their_shards():
    assert TARGET.pack(1, 2, 3) == b"".join(n.to_bytes(8, "little") for n in (1, 2, 3))
    shards = [next(iter(sharding.split(digest_all([key]), 16)[0])) for key in range(12)]
    assert shards == [0, 3, 8, 0, 8, 13, 0, 5, 1, 5, 14, 4]
