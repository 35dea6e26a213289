"""What a query costs in messages, and that this is enough for it to see every insert."""

import asyncio
from contextlib import asynccontextmanager

from vsbbf.cluster.jetstream.connection import Address
from vsbbf.cluster.node import Node
from vsbbf.cluster.store import ClusterStore
from vsbbf.kernel.keys import digest_all

KEYS = digest_all(range(1000))


@asynccontextmanager
async def opened(cluster, *shares):
    """Yield a store for each share of 16 shards, with the filter "a"."""
    address = Address([cluster.nats.url], "vsbbf")
    stores = [ClusterStore(Node(address, each, 16, 1 << 26, 1 << 26), 9) for each in shares]
    try:
        for store in stores:
            await store.open()
        await stores[-1].create("a", {"capacity": 10_000, "error_rate": 1e-9})
        yield stores
    finally:
        for store in stores:
            await store.close()


async def test_a_replica_that_hears_nothing_of_its_logs_still_sees_every_insert(cluster):
    async with opened(cluster, range(16), range(16)) as (writer, reader):
        client = reader._node._connection._client
        for subscription in list(client._subs.values()):
            if ".live.shard" in subscription.subject:
                await subscription.unsubscribe()
        for at in range(0, 200, 20):
            await writer.insert("a", keys := digest_all(range(at, at + 20)))
            assert all((await reader.query("a", keys)).present)


async def test_queries_share_one_barrier_and_send_one_message_to_each_node(cluster, monkeypatch):
    async with opened(cluster, range(8), range(8, 16), []) as (_, _, router):
        await router.insert("a", KEYS)
        connection, subjects = router._node._connection, []

        async def request(subject, *arguments, original=connection.request):
            subjects.append(subject)
            return await original(subject, *arguments)

        monkeypatch.setattr(connection, "request", request)
        answers = await asyncio.gather(*(router.query("a", KEYS) for _ in range(20)))
        assert all(all(each.present) for each in answers)
        assert sum(each.startswith("vsbbf.node.") for each in subjects) == 2 * 20
        writes = [each for each in subjects if each.startswith("vsbbf.stored.")]
        # A heartbeat may come on top, and the store's reserve may still be being written.
        assert 1 <= sum(".reserve." not in each for each in writes) <= 3
