"""Real NATS servers with JetStream, on loopback."""

import asyncio
import json
import signal
import socket
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

import httpx
import nats

from tests.support.server import free_port, wait_until


def account(limits):
    """Return the settings for one account with these limits, which needs no login."""
    users = "users: [{ user: u, password: p }]"
    return f"accounts {{ A {{ jetstream {{ {limits} }}, {users} }} }}\nno_auth_user: u"


class Nats:
    def __init__(self, count=3, settings="", jetstream="", archive=None):
        """`jetstream` has more settings for that block. `archive` is the first server's store."""
        self._folder = tempfile.TemporaryDirectory()
        if archive:
            with tarfile.open(archive) as stored:
                stored.extractall(Path(self._folder.name, "0"), filter="data")
        ports = set()
        while len(ports) < 3 * count:
            ports.add(free_port())
        self.ports, self._monitors, routes = ([ports.pop() for _ in range(count)] for _ in range(3))
        self.url = ",".join(f"nats://127.0.0.1:{port}" for port in self.ports)
        self.processes = {}
        peers = ", ".join(f'"nats://127.0.0.1:{port}"' for port in routes)
        for n in range(count):
            cluster = f'cluster {{ name: c, listen: "127.0.0.1:{routes[n]}", routes: [{peers}] }}'
            self._path(n).write_text(
                f'server_name: n{n}, listen: "127.0.0.1:{self.ports[n]}"\n'
                f'http: "127.0.0.1:{self._monitors[n]}"\n'
                f'jetstream {{ store_dir: "{self._folder.name}/{n}", {jetstream} }}\n'
                f"{cluster if count > 1 else ''}\n{settings}\n"
            )
            self.start(n)

    def start(self, n):
        command = [Path(sys.executable).with_name("nats-server"), "--config", self._path(n)]
        self.processes[n] = subprocess.Popen(command, stderr=subprocess.DEVNULL)

        def is_listening():
            assert self.processes[n].poll() is None, "nats-server did not start"
            with suppress(ConnectionError), socket.create_connection(("127.0.0.1", self.ports[n])):
                return True
            return False

        wait_until(is_listening)

    def kill(self, n):
        self.processes[n].kill()
        self.processes.pop(n).wait()

    def reconfigure(self, old, new):
        for n, process in self.processes.items():
            self._path(n).write_text(self._path(n).read_text().replace(old, new))
            process.send_signal(signal.SIGHUP)

    def clients(self):
        return sum(self._report(n, "connz")["num_connections"] for n in self.processes)

    def stream(self, name):
        """Its state and its leader, as a running server that has it reports them."""
        for n in self.processes:
            for account in self._report(n, "jsz?streams=1").get("account_details", []):
                for stream in account.get("stream_detail", []):
                    if stream["name"] == name:
                        return stream
        return None

    def stored_bytes(self):
        return self._report(0, "jsz")["storage"]

    def messages_received(self):
        """How many messages the clients that are connected now have sent."""
        reports = (self._report(n, "connz")["connections"] for n in self.processes)
        return sum(each["in_msgs"] for report in reports for each in report)

    def request(self, subject, body=b""):
        async def run():
            async with await nats.connect(self.url.split(",")) as connection:
                data = body if isinstance(body, bytes) else json.dumps(body).encode()
                return json.loads((await connection.request(subject, data, 10)).data)

        answer = asyncio.run(run())
        assert "error" not in answer, answer
        return answer

    def manage(self, action, stream, **request):
        return self.request(f"$JS.API.STREAM.{action}.vsbbf-{stream}", request or b"")

    def make_anew(self, stream):
        config = self.manage("INFO", stream)["config"]
        self.manage("DELETE", stream)
        self.request(f"$JS.API.STREAM.CREATE.vsbbf-{stream}", config)

    def blobs(self, log):
        """Map each of a log's blobs in the snapshots' stream to its number of chunks."""
        prefix = f"vsbbf.stored.snapshots.chunk.{log}."
        state = self.manage("INFO", "snapshots", subjects_filter=f"{prefix}>")["state"]
        return {key.removeprefix(prefix): n for key, n in state.get("subjects", {}).items()}

    def _report(self, n, path):
        url = f"http://127.0.0.1:{self._monitors[n]}/{path}"
        return httpx.get(url, trust_env=False, verify=False).json()

    def _path(self, n):
        return Path(self._folder.name, f"{n}.conf")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for n in list(self.processes):
            self.kill(n)
        self._folder.cleanup()
