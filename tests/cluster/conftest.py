from contextlib import ExitStack

import pytest

from tests.support.nats_servers import Nats
from tests.support.server import Server, vsbbf
from vsbbf_client import Client


class Nodes:
    """Starts NATS and nodes on it, and stops the nodes first. Each node has a `client`."""

    def __init__(self, stack):
        self._stack, self._nats, self.shard_count = stack, None, 2

    @property
    def nats(self):
        return self._nats or self.on(1)

    def on(self, *settings, **options):
        self._nats = self._stack.enter_context(Nats(*settings, **options))
        return self._nats

    def flags(self, *more):
        return ["--cluster", self.nats.url, "--shard-count", self.shard_count, *more]

    def start(self, *more, **options):
        node = self._stack.enter_context(Server(*self.flags(*more), **options))
        node.client = self._stack.enter_context(Client(node.url, retries=0))
        return node

    def refusal(self, *more):
        """Start a node that must give up, and return its last line."""
        done = vsbbf("serve", "--port", 0, *self.flags(*more))
        assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
        return done.stderr.splitlines()[-1]


@pytest.fixture
def cluster():
    with ExitStack() as stack:
        yield Nodes(stack)
