"""A connection serves one process and one event loop."""

import socket
import subprocess
import sys
import threading

PROGRAM = """
import asyncio, os, sys
from vsbbf_client import AsyncClient, Client

blocking, waiting = Client(sys.argv[1]).filter("a"), AsyncClient(sys.argv[1]).filter("a")
loop = asyncio.new_event_loop()
assert "key" in blocking and "key" in blocking
if not os.fork():
    os._exit("key" not in blocking)
assert os.wait()[1] == 0 and "key" in blocking
assert all(loop.run_until_complete(waiting.contains("key")) for _ in range(2))
assert asyncio.run(waiting.contains("key")) and asyncio.run(waiting.contains("key"))
"""
ANSWER = b"HTTP/1.1 200 OK\r\nvsbbf-keys: 1\r\ncontent-length: 1\r\n\r\n\x01"


def test_a_fork_or_a_new_loop_gets_connections_of_its_own():
    requests = []

    def answer(link, number):
        with link, link.makefile("rb") as file:
            for line in file:
                if line == b"key\n":
                    requests.append(number)
                    link.sendall(ANSWER)

    def accept(listener):
        for number in range(5):
            threading.Thread(target=answer, args=[listener.accept()[0], number]).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, args=[listener], daemon=True).start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        subprocess.run([sys.executable, "-c", PROGRAM, url], check=True, timeout=60)
    assert requests == [0, 0, 1, 0, 2, 2, 3, 4]
