import shutil
import signal

import pytest

from tests.support.server import COMMAND, Server, vsbbf
from vsbbf.disk.format.manifest import Manifest
from vsbbf.disk.format.records import RecordKind
from vsbbf_client import Client

KEYS = range(2000)


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def serve(start, data):
    """Starts a server on the test's data directory."""
    return lambda *flags, command=COMMAND, **more: start(
        "--data-dir", data, *flags, command=command, **more
    )


@pytest.fixture
def serve_briefly(data):
    """Runs a server that is expected to refuse to start."""
    return lambda *flags: vsbbf("serve", "--port", 0, "--data-dir", data, *flags)


@pytest.fixture(scope="session")
def intact(tmp_path_factory):
    """Filters `a` and `b`, each with half its keys in a snapshot and half in the log."""
    path = tmp_path_factory.mktemp("intact") / "data"
    for keys, stop in ((KEYS[:1000], signal.SIGTERM), (KEYS[1000:], signal.SIGKILL)):
        with Server("--data-dir", path) as server, Client(server.url) as client:
            for name in "ab":
                client.create(name, capacity=100_000).add_many(keys)
            server.stop(stop)
    return path


class Files:
    def __init__(self, data):
        self.manifest, self.manifest_copy = data / "manifest", data / "manifest.copy"
        segment, catalogue = Manifest.decode(self.manifest.read_bytes())
        self.a, self.b = (next(data.glob(f"filters/{catalogue.ids[n]}-*")) for n in "ab")
        (self.log,) = data.glob("log/*")
        with self.log.open("rb") as file:
            inserts = [at for at, found in segment.scan(file) if found.kind == RecordKind.INSERTED]
        self.insert_a, self.insert_b = inserts


@pytest.fixture
def files(intact, data):
    shutil.copytree(intact, data)
    return Files(data)
