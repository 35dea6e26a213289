"""Nodes that come and go, and ones that must not join."""

import asyncio
import signal
import subprocess
import sys
from pathlib import Path

import nats as nats_py
import pytest
import yaml

from tests.support.nats_servers import Nats
from tests.support.server import vsbbf, wait_until
from tests.support.wire import problem
from vsbbf.server.cluster_setup import parse_shards
from vsbbf_client import Client


@pytest.fixture
def nats():
    with Nats(1) as servers:
        yield servers


def flags(nats, *more):
    return ["--cluster", nats.url, "--shard-count", 2, "--snapshot-after", "50KB", *more]


def manage(nats, action, stream):
    async def run():
        async with await nats_py.connect(nats.url) as connection:
            manager = connection.jetstream()
            config = (await manager.stream_info(stream)).config
            await manager.delete_stream(stream)
            if action == "wipe":
                await manager.add_stream(config)

    asyncio.run(run())


def test_shards_move_to_new_nodes_without_keys_or_downtime(nats, start):
    old, router = start(*flags(nats)), start(*flags(nats, "--shards", "none"))
    with Client(router.url, retries=0) as client:
        subject, cleared = (client.create(name, capacity=1000, error_rate=1e-9) for name in "ab")
        for at in range(0, 40_000, 2000):
            subject.add_many(range(at, at + 2000))
            cleared.add(at)
        wait_until(lambda: nats.stream("vsbbf-shard-0")["state"]["first_seq"] > 1)
        client.create("dropped", memory="200MB").drop()
        cleared.clear()
        cleared.add("after")

        refusal = vsbbf("serve", "--port", 0, *flags(nats, "--memory", "30KB")).stderr
        assert "do not fit its --memory" in refusal
        first = start(*flags(nats, "--shards", 0, "--memory", "10MB"))
        start(*flags(nats, "--shards", 1))
        assert old.stop() == 0
        assert all(subject.contains_many(range(40_000)))
        assert cleared.contains_many([0, 38_000, "after"]) == [False, False, True]

        first.stop()
    answer = router.http.post("/v1/filters/a/query", json={"keys": [*range(99)]})
    assert "shard 0" in problem(answer, 503, "cluster_unavailable")["detail"]
    problem(router.http.put("/v1/filters/c", json={"capacity": 9}), 503, "cluster_unavailable")


def test_a_node_is_not_ready_until_it_has_joined(nats, start):
    nats.kill(0)
    node = start(*flags(nats), ready=False)
    problem(node.http.get("/v1/filters/a/query?key=a"), 503, "not_ready")
    nats.start(0)
    wait_until(lambda: node.http.get("/readyz").is_success)


def test_a_log_that_was_lost_is_never_taken_for_an_empty_one(nats, start):
    node = start(*flags(nats))
    with Client(node.url) as client:
        subject = client.create("a", capacity=1000)
        for key in range(40):
            subject.add(key)
    manage(nats, "wipe", "vsbbf-shard-0")
    answer = node.http.post("/v1/filters/a/query", json={"keys": [*range(40)]})
    assert "lost acknowledged data" in problem(answer, 503, "cluster_unavailable")["detail"]
    manage(nats, "delete", "vsbbf-shard-0")
    assert "vsbbf-shard-0 is missing" in vsbbf("serve", "--port", 0, *flags(nats)).stderr
    manage(nats, "delete", "vsbbf-catalogue")
    assert "vsbbf-catalogue is missing" in vsbbf("serve", "--port", 0, *flags(nats)).stderr


def test_a_log_that_went_back_and_grew_again_is_noticed(nats, start):
    away = start(*flags(nats))
    with Client(away.url) as client:
        client.create("a", capacity=1000).add_many(range(40))
    away.process.send_signal(signal.SIGSTOP)
    nats.kill(0)
    nats.start(0)
    manage(nats, "wipe", "vsbbf-shard-0")
    with Client(start(*flags(nats, "--snapshot-after", "1MB")).url) as client:
        for key in range(100, 160):
            client.filter("a").add(key)
    away.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "has gone back" in away.log)
    with Client(away.url) as client:
        assert all(client.filter("a").contains_many(range(100, 160)))


def test_mistakes_in_the_flags_are_one_line(nats, start):
    start(*flags(nats))
    for more, cause in [
        (["--shard-count", 3], "this cluster has 2 shards"),
        (["--shards", "1-2"], "from 0 to 1"),
        (["--follow", "a=redis://b"], "not available in a cluster"),
        (["--cluster", "http://s3cret@a"], "--cluster must be like"),
    ]:
        done = vsbbf("serve", "--port", 0, *flags(nats, *more))
        assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
        assert cause in done.stderr
        assert "s3cret" not in done.stderr


def test_the_compose_file_holds_each_shard_twice_and_nats_accepts_its_settings(tmp_path):
    compose = yaml.safe_load((Path(__file__).parents[2] / "docker-compose.cluster.yml").read_text())
    given = [
        each["environment"].get("VSBBF_SHARDS", "none") for each in compose["services"].values()
    ]
    assert sorted(n for text in given for n in parse_shards(text, 16)) == sorted([*range(16)] * 2)
    (tmp_path / "conf").write_text(compose["configs"]["nats"]["content"].replace("$$", "$"))
    command = [Path(sys.executable).with_name("nats-server"), "-t", "--config", tmp_path / "conf"]
    subprocess.run(command, env={"NAME": "nats1"}, check=True)
