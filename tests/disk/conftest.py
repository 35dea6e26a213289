import pytest

from tests.support.server import COMMAND, vsbbf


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
