"""Faults and races inside one node, which needs the node in this process."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest
from nats.aio.client import Client

from tests.support.nats_servers import Nats
from vsbbf.cluster import replica
from vsbbf.cluster.bus import Address
from vsbbf.cluster.store import ClusterStore
from vsbbf.errors import ClusterUnavailableError
from vsbbf.filter.keys import digest_all

KEYS = digest_all(range(1000))


@asynccontextmanager
async def node_with_keys():
    with Nats(1) as nats:
        node = ClusterStore(Address([nats.url], "vsbbf"), [0], 1, 1 << 26, 1 << 26, 100)
        await node.open()
        try:
            await node.create("a", {"capacity": 10_000})
            await node.insert("a", KEYS)
            yield node
        finally:
            await node.close()


def fail_once(owner, method):
    failed = asyncio.Event()

    async def fail(*_):
        delattr(owner, method)
        failed.set()
        raise RuntimeError("a bug")

    setattr(owner, method, fail)
    return failed.wait()


async def all_are_present(node):
    async with asyncio.timeout(60):
        while True:
            with suppress(ClusterUnavailableError):
                return all((await node.query("a", KEYS)).present)
            await asyncio.sleep(0.01)


@pytest.mark.parametrize(
    "fault",
    [
        lambda node: fail_once(node._catalogue._feed, "take"),
        lambda node: fail_once(node._shards[0]._feed, "take"),
        lambda node: fail_once(node._catalogue, "_publish"),
    ],
    ids=["the catalogue reloads", "the shard reloads", "a barrier fails"],
)
async def test_an_unexpected_exception_loses_no_key(fault, monkeypatch):
    monkeypatch.setattr(replica, "_RELOAD_SECONDS", 0.05)
    async with node_with_keys() as node:
        await fault(node)
        assert await all_are_present(node)


async def test_a_connection_that_is_being_made_anew_is_unavailable():
    async with node_with_keys() as node:
        connected, node._bus._client = node._bus._client, Client()
        await node._nodes.announce()
        with pytest.raises(ClusterUnavailableError, match="unreachable"):
            await node._catalogue.catch_up()
        node._bus._client = connected
        assert await all_are_present(node)


async def test_a_lifetime_is_tested_and_set_in_one_step():
    async with node_with_keys() as node:
        await node.set_ttl("a", 100)
        longer = (node.set_ttl("a", each, lambda now, new=each: new > now) for each in (9000, 200))
        assert await asyncio.gather(*longer) == [True, False]
        assert await node.ttl("a") > 8000
        await node.set_ttl("a", 0)
        assert await node.names("", None, 9) == []
