import pytest
import redis

from tests.support.programs import require_bloom_module
from tests.support.redis_server import Link, RedisServer


@pytest.fixture
def link(server):
    with Link(server.resp_port) as connected:
        yield connected


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def protocol(request):
    return request.param


@pytest.fixture
def r(server, protocol):
    with redis.Redis(port=server.resp_port, host="127.0.0.1", protocol=protocol) as connected:
        yield connected


@pytest.fixture(scope="session")
def redisbloom():
    with RedisServer("--loadmodule", require_bloom_module(), "--databases", 1) as peer:
        yield peer
