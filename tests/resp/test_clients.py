"""Real clients, unchanged."""

import asyncio
import signal
import subprocess
import time

import pytest
import redis
import redis.asyncio

from tests.support.programs import require
from tests.support.server import wait_until
from vsbbf_client import Client, FilterNotFoundError


def test_redis_py(r, name):
    bloom = r.bf()
    assert bloom.create(name, 0.001, 1000, expansion=4)
    assert [bloom.add(name, "a"), bloom.add(name, "a")] == [1, 0]
    assert bloom.madd(name, "a", b"\xff\r\n", 17) == [0, 1, 1]
    assert bloom.mexists(name, "17", "b") == [1, 0]
    assert bloom.insert(f"{name}2", ["x"], capacity=50, error=0.1, noScale=True) == [1]
    assert (bloom.exists(name, "a"), bloom.card(name), bloom.exists(f"{name}?", "a")) == (1, 3, 0)
    info = bloom.info(name)
    assert (info[b"Capacity"] if isinstance(info, dict) else info.capacity) == 1000
    assert r.info()["redis_mode"] == "standalone"
    assert r.command_count() == len(r.command())
    assert sorted(r.scan_iter(f"{name}*", count=1)) == [name.encode(), f"{name}2".encode()]
    with pytest.raises(redis.ResponseError, match="unknown command 'GET'"):
        r.get(name)
    assert r.ping()


@pytest.mark.parametrize("transaction", [True, False])
def test_a_pipeline_that_is_sent_whole_before_it_is_read(r, name, transaction):
    r.bf().create(name, 1e-9, 20_000)
    pipeline = r.pipeline(transaction)
    for key in range(10_000):
        pipeline.execute_command("BF.EXISTS", name, key).execute_command("BF.MADD", name, key, key)
    assert pipeline.execute() == [0, [1, 0]] * 10_000


async def test_redis_py_asyncio(server, protocol, name):
    async with redis.asyncio.Redis(host="127.0.0.1", port=server.resp_port, protocol=protocol) as r:
        await r.bf().create(name, 1e-9, 100)
        assert await asyncio.gather(*(r.bf().add(name, n) for n in range(50))) == [1] * 50
        async with r.pipeline() as pipeline:
            assert await pipeline.execute_command("BF.CARD", name).delete(name).execute() == [50, 1]


def test_redis_cli(server, name):
    script = f'BF.ADD {name} "a b"\nBF.MEXISTS {name} "a b" c\nTYPE {name}\nBF.INFO {name} ITEMS\n'
    command = [require("redis-cli"), "-p", str(server.resp_port)]
    done = subprocess.run(command, input=script, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1", "1", "0", "MBbloom--", "1"]


def test_redis_cli_cannot_flush_database_0_by_asking_for_another(server, r, name):
    r.bf().add(name, "key")
    command = [require("redis-cli"), "-p", str(server.resp_port), "-n", "3", "FLUSHDB"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "only database 0" in done.stdout + done.stderr
    assert r.bf().exists(name, "key")


def test_what_clients_ask_about_a_key(r, client, name):
    stats = client.create(name, capacity=1000).stats()
    assert (r.memory_usage(name), r.memory_usage(f"{name}?", samples=5)) == (
        stats.charged_bytes,
        None,
    )
    assert (r.touch(name, name, f"{name}?"), r.expiretime(name), r.expiretime(f"{name}?")) == (
        2,
        -1,
        -2,
    )
    r.expireat(name, at := int(time.time()) + 1000)
    assert (r.expiretime(name), r.pexpiretime(name)) == (at, pytest.approx(at * 1000, abs=500))
    r.bf().add(f"{name}2", "key")
    assert (r.renamenx(name, f"{name}2"), r.bf().exists(f"{name}2", "key")) == (False, 1)
    assert (r.renamenx(f"{name}2", f"{name}3"), r.bf().exists(f"{name}3", "key")) == (True, 1)


def test_what_clients_and_exporters_ask_about_the_server(start):
    server = start("--resp-port", 0)
    with redis.Redis("127.0.0.1", server.resp_port) as r:
        for name in "abc":
            r.bf().add(name, "key")
        r.expire("a", 100)
        r.expire("b", 300)
        info = r.info()
        assert info["db0"] == {"keys": 3, "expires": 2, "avg_ttl": pytest.approx(2e5, abs=6e4)}
        assert (info["arch_bits"], info["tcp_port"]) == (64, server.resp_port)
        assert (info["process_id"], info["maxmemory_human"]) == (server.process.pid, "512.00M")
        assert [(each["name"], each["ver"]) for each in info["modules"]] == [("bf", 20802)]
        assert info["used_memory"] < info["used_memory_rss"]
        assert r.info("stats")["total_commands_processed"] == info["total_commands_processed"] + 1
        assert (info["total_connections_received"], "cmdstat_expire" in info) == (1, False)
        assert r.info("all")["cmdstat_bf.add"]["calls"] == 3
        assert r.time()[0] == pytest.approx(time.time(), abs=60)
        assert r.execute_command("ROLE") == [b"master", 0, []]


@pytest.mark.parametrize("tail", ["user:{42}:seen", "a/b/../c", "größe ?#%"])
def test_both_protocols_share_names_and_keys(r, client, name, tail):
    r.bf().create(name + tail, 1e-6, 400_000)
    r.bf().madd(name + tail, *range(100_000))
    subject = client.create(name + tail, capacity=400_000, error_rate=1e-6)
    assert all(subject.contains_many(range(100_000)))
    subject.add(b"\0\n")
    assert r.bf().exists(name + tail, b"\0\n")


def test_expansion_sets_each_layers_capacity(r, client, name):
    r.bf().create(name, 0.001, 1000, expansion=3)
    r.bf().madd(name, *range(6000))
    assert [each.capacity for each in client.filter(name).stats().layers] == [1000, 3000, 9000]


def dump(bloom, name):
    chunks, iterator = [], 0
    while (chunk := bloom.scandump(name, iterator))[0]:
        chunks.append(chunk)
        iterator = chunk[0]
    return chunks


def test_a_dump_loads_whole_or_not_at_all(r, client, name):
    bloom, copy = r.bf(), f"{name}copy"
    client.create(name, memory="3MB").add_many(range(1000))
    chunks = dump(bloom, name)
    assert len(chunks) > 2
    bloom.loadchunk(copy, *chunks[0])
    with pytest.raises(redis.ResponseError, match="out of order"):
        bloom.loadchunk(copy, *chunks[2])
    bloom.loadchunk(copy, chunks[1][0], chunks[1][1][:-1] + b"?")
    with pytest.raises(redis.ResponseError, match="damaged"):
        [bloom.loadchunk(copy, *chunk) for chunk in chunks[2:]]
    assert not r.exists(copy)

    for chunk in chunks:
        bloom.loadchunk(copy, *chunk)
    assert all(bloom.mexists(copy, *range(1000)))
    with pytest.raises(redis.ResponseError, match="item exists"):
        bloom.loadchunk(copy, *chunks[0])
    with pytest.raises(redis.ResponseError, match="start again"):
        bloom.scandump(name, chunks[0][0])


def test_a_load_never_replaces_keys_that_were_added_meanwhile(r, client, name):
    client.create(name, memory="3MB")
    *chunks, last = dump(r.bf(), name)
    for chunk in chunks:
        r.bf().loadchunk(f"{name}copy", *chunk)
    r.bf().add(f"{name}copy", "key")
    with pytest.raises(redis.ResponseError, match="item exists"):
        r.bf().loadchunk(f"{name}copy", *last)
    assert r.bf().exists(f"{name}copy", "key")


def test_a_redisbloom_dump_is_refused_with_the_reason(r, redisbloom, name):
    with redis.Redis("127.0.0.1", redisbloom.port) as peer:
        peer.bf().madd(name, *range(500))
        first = dump(peer.bf(), name)[0]
    with pytest.raises(redis.ResponseError, match=r"RedisBloom dump.*hashes keys differently"):
        r.bf().loadchunk(name, *first)


def test_a_lifetime_holds_on_both_protocols_and_through_restarts(start, tmp_path):
    flags = ["--resp-port", 0, "--data-dir", tmp_path]
    for stop in (signal.SIGKILL, signal.SIGTERM):
        server = start(*flags)
        with Client(server.url) as client, redis.Redis("127.0.0.1", server.resp_port) as r:
            assert client.create(stop.name, capacity=9).expire(1000).ttl_seconds > 990
            r.bf().add("brief", "key")
            assert r.pexpire("brief", 50)
            wait_until(lambda: not r.bf().exists("brief", "key"))
            with pytest.raises(FilterNotFoundError):
                client.filter("brief").stats()
        server.stop(stop)
    server = start(*flags)
    with Client(server.url) as client, redis.Redis("127.0.0.1", server.resp_port) as r:
        assert 900 < r.ttl("SIGKILL") <= r.ttl("SIGTERM") <= 1000
        assert client.filter("SIGKILL").persist().ttl_seconds is None
        assert (r.ttl("SIGKILL"), r.ttl("brief")) == (-1, -2)


def test_tokens_and_tls(start, certificate):
    server = start("--resp-port", 0, "--token", "full", "--read-token", "read", *certificate.flags)

    def connect(password):
        address = f"rediss://127.0.0.1:{server.resp_port}"
        return redis.from_url(address, password=password, ssl_ca_certs=certificate.authority)

    with connect("full") as writer, connect("read") as reader:
        assert writer.bf().add("a", "key")
        assert reader.bf().exists("a", "key")
        for command in (["BF.ADD", "a", "b"], ["DEL", "a"], ["BF.SCANDUMP", "a", 0], ["FLUSHDB"]):
            with pytest.raises(redis.exceptions.NoPermissionError):
                reader.execute_command(*command)
    for password in (None, "wrong"):
        with connect(password) as stranger, pytest.raises(redis.AuthenticationError):
            stranger.bf().exists("a", "key")
