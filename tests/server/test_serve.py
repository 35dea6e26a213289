import signal
import subprocess

import pytest

from tests.support.programs import require
from tests.support.server import one_line, vsbbf
from vsbbf.memory.machine import memory_limit_bytes
from vsbbf_client import Client


def test_start_up_prints_the_address_budget_and_kernel(start):
    server = start(env={"VSBBF_MEMORY": "1.5GiB"})
    assert f"http://127.0.0.1:{server.port}, budget 1.5 GiB, c kernel" in server.banner
    assert server.http.get("/v1/stats").json()["budget_bytes"] == 3 << 29


def test_the_numpy_kernel_serves_too(start):
    with Client(start(env={"VSBBF_KERNEL": "numpy"}).url) as client:
        assert client.create("a", capacity=9).add_many(["a", "b", "a"]) == [True, True, False]
        assert client.stats().kernel == "numpy"


@pytest.mark.parametrize(
    ("memory", "cause"),
    [("900TB", "is more than the"), ("lots", "not a size"), ("0", "not a size")],
)
def test_a_bad_budget_is_one_line(memory, cause):
    assert cause in one_line(vsbbf("serve", "--port", 0, "--memory", memory))


def test_a_budget_that_leaves_the_process_no_room_says_so(start, server):
    tight = start("--memory", memory_limit_bytes() - (20 << 20))
    assert "leaves only 20 MiB of the" in tight.log
    assert "lower --memory to" in tight.log
    assert "leaves only" not in server.log


def test_a_taken_port_is_one_line(server):
    assert f"port {server.port} on 127.0.0.1 is taken" in one_line(
        vsbbf("serve", "--port", server.port)
    )


def test_what_kubernetes_says_of_a_service_is_no_setting(start):
    assert start(env={"VSBBF_RESP_PORT": "tcp://127.0.0.1:1"}).resp_port is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_cleanly(start, number):
    assert start().stop(number) == 0


def test_a_unix_socket_is_taken_over_only_from_a_dead_server(start, tmp_path):
    path = tmp_path / "s"
    first = start("--socket", path)
    assert "it is taken" in one_line(vsbbf("serve", "--socket", path))
    first.stop(signal.SIGKILL)
    second = start("--socket", path)
    with Client(f"unix://{path}") as client:
        assert client.create("a", capacity=9).add("key")
    second.stop()
    assert not path.exists()
    path.write_text("a user's file")
    assert "it is taken" in one_line(vsbbf("serve", "--socket", path))
    assert path.read_text() == "a user's file"


def test_curl_needs_no_content_type(server, name):
    def curl(*arguments):
        command = [require("curl"), "--silent", "--fail", "--noproxy", "*", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    curl("-X", "PUT", "-d", '{"capacity": 9}', f"{server.url}/v1/filters/{name}")
    assert (
        curl("-d", '{"keys":["a"]}', f"{server.url}/v1/filters/{name}/insert") == '{"added":[true]}'
    )
