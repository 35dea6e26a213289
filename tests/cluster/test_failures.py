"""Three NATS servers and four nodes under load, while things break. `make soak` goes on longer."""

import itertools
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from tests.support.nats_servers import Nats
from tests.support.server import Server, wait_until
from vsbbf_client import Client, UnavailableError

SHARDS = ["0-1", "2-3", "0,2", "1,3"]
NAMES = ["grows", "window"]


class Cluster:
    def __init__(self, stack, seed):
        self.nats = stack.enter_context(Nats(settings='ping_interval: "1s", ping_max: 3'))
        self.chance, self.acknowledged = random.Random(seed), []
        self.stopping = threading.Event()
        self._stack, self._batches = stack, itertools.count()
        self.nodes = [self._start(shards) for shards in SHARDS]
        self.wait_until_whole()

    def _start(self, shards):
        flags = ["--cluster", self.nats.url, "--shard-count", 4, "--snapshot-after", "64KB"]
        return self._stack.enter_context(Server(*flags, "--shards", shards, ready=False))

    def restart(self, at):
        self.nodes[at].stop(signal.SIGKILL)
        self.nodes[at] = self._start(SHARDS[at])

    def wait_until_whole(self):
        def is_whole(node):
            answer = node.http.get("/v1/stats")
            return answer.is_success and min(answer.json()["cluster"]["replicas"]) >= 2

        wait_until(lambda: all(map(is_whole, self.nodes)))

    def load(self, seed):
        """Insert on one node, and check at once on another."""
        chance = random.Random(seed)
        while not self.stopping.is_set():
            name, batch = chance.choice(NAMES), next(self._batches)
            keys = [f"{batch}:{n}" for n in range(chance.choice([1, 50, 400]))]
            writer, reader = (
                Client(each.url, retries=0, timeout=2) for each in chance.sample(self.nodes, 2)
            )
            with writer, reader, suppress(UnavailableError):
                writer.filter(name).add_many(keys)
                self.acknowledged.append((name, keys))
                for name, keys in (self.acknowledged[-1], chance.choice(self.acknowledged)):
                    assert all(reader.filter(name).contains_many(keys))
                continue
            self.stopping.wait(0.05)

    def wait_for_progress(self):
        target = len(self.acknowledged) + 15
        wait_until(lambda: len(self.acknowledged) >= target)

    def check_all(self, node):
        acknowledged = list(self.acknowledged)
        with Client(node.url, retries=10) as client:
            for name in NAMES:
                keys = [key for owner, batch in acknowledged if owner == name for key in batch]
                assert all(client.filter(name).contains_many(keys))


def kill_a_node(cluster):
    cluster.nodes[at := cluster.chance.randrange(4)].stop(signal.SIGKILL)
    cluster.wait_for_progress()
    cluster.restart(at)


def kill_a_leader(cluster):
    stream = "vsbbf-" + cluster.chance.choice(["catalogue", "shard-0"])
    leader = int(wait_until(lambda: cluster.nats.stream(stream)["cluster"].get("leader"))[1:])
    cluster.nats.kill(leader)
    cluster.wait_for_progress()
    cluster.nats.start(leader)


def freeze_a_node_past_a_purge(cluster):
    def state():
        return cluster.nats.stream("vsbbf-shard-0")["state"]

    frozen = cluster.nodes[0]
    frozen.process.send_signal(signal.SIGSTOP)
    # Otherwise it would find all that it has missed waiting in its socket.
    wait_until(lambda: cluster.nats.clients() < 4)
    seen, loads = state()["last_seq"], frozen.log.count("loads its snapshot")

    def is_purged():
        # A larger shard waits for a longer log. Repeats lengthen that, and leave the shard be.
        with Client(cluster.nodes[1].url) as client, suppress(UnavailableError):
            client.filter("grows").add_many([*range(100)] * 200)
        return state()["first_seq"] > seen + 1

    wait_until(is_purged)
    frozen.process.send_signal(signal.SIGCONT)
    cluster.check_all(frozen)
    wait_until(lambda: frozen.log.count("loads its snapshot") > loads)


def lose_the_quorum(cluster):
    lost = cluster.chance.sample(range(3), 2)
    for each in lost:
        cluster.nats.kill(each)
    answer = cluster.nodes[0].http.get("/v1/filters/grows/query?key=never")
    assert (answer.status_code, answer.json()["code"]) == (503, "cluster_unavailable")
    assert cluster.nodes[0].http.get("/readyz").status_code == 503
    stale = cluster.nodes[0].http.get("/v1/filters/grows/query?key=never&fresh=false")
    assert stale.status_code == 503
    for each in lost:
        cluster.nats.start(each)


def import_while_a_node_dies(cluster):
    """The copy must have every key that was acknowledged before its export."""

    def copy():
        with Client(cluster.nodes[3].url) as client, suppress(UnavailableError):
            return client.import_filter("copy", client.filter("grows").to_bytes())

    keys = [key for owner, batch in cluster.acknowledged[:] if owner == "grows" for key in batch]
    with ThreadPoolExecutor() as pool:
        copying = pool.submit(wait_until, copy)
        cluster.restart(cluster.chance.randrange(3))
        copying.result()
    cluster.wait_until_whole()
    for node in cluster.nodes:
        with Client(node.url, retries=10) as client:
            assert all(client.filter("copy").contains_many(keys))


def restart_everything(cluster):
    for each in range(3):
        cluster.nats.kill(each)
    for each in range(3):
        cluster.nats.start(each)
    for at in range(4):
        cluster.restart(at)


@pytest.mark.soak
def test_no_acknowledged_key_is_ever_absent(soak):
    upsets = [
        kill_a_node,
        kill_a_leader,
        freeze_a_node_past_a_purge,
        import_while_a_node_dies,
        lose_the_quorum,
        restart_everything,
    ]
    with ExitStack() as stack:
        cluster = Cluster(stack, seed=1)
        with Client(cluster.nodes[0].url, retries=10) as client:
            client.create("grows", capacity=1000, error_rate=1e-6)
            client.create("window", capacity=1000, error_rate=1e-6, window={"seconds": 86_400})
        pool = stack.enter_context(ThreadPoolExecutor())
        stack.callback(cluster.stopping.set)
        loads = [pool.submit(cluster.load, seed) for seed in range(3)]
        for upset in upsets + cluster.chance.choices(upsets, k=45 if soak else 0):
            cluster.wait_for_progress()
            upset(cluster)
            cluster.wait_until_whole()
            assert not [each.result() for each in loads if each.done()]
        cluster.wait_for_progress()
        cluster.stopping.set()
        for each in loads:
            each.result()
        for node in cluster.nodes:
            cluster.check_all(node)
        log = cluster.nats.stream("vsbbf-shard-1")["state"]
        assert log["messages"] < log["last_seq"]
