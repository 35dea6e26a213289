"""Prebuilt requests, sent as fast as a server answers them."""

import random
import re
import select
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import cycle

from benchmarks import scale
from benchmarks.servers import TOKEN

ROUND_SECONDS = 0.7
_TIMEOUT_SECONDS = 60
_CONTENT_LENGTH = re.compile(rb"content-length: (\d+)")


def keys(start: int, count: int) -> list[bytes]:
    """Distinct keys of 16 bytes."""
    return [b"key:%012d" % number for number in range(start, start + count)]


def half_present(held: int, count: int, seed: int) -> list[bytes]:
    """Keys of which, in no order, half are among the first `held`."""
    numbers = random.Random(seed).sample(range(2 * held), count)
    return [b"key:%012d" % number for number in numbers]


def http_post(path: str, content_type: str, body: bytes) -> bytes:
    head = [f"POST {path} HTTP/1.1", "Host: 127.0.0.1", f"Content-Type: {content_type}"]
    head.append(f"Authorization: Bearer {TOKEN}")
    return "\r\n".join([*head, f"Content-Length: {len(body)}", "", ""]).encode() + body


def http_lines(path: str, batch: Iterable[bytes]) -> bytes:
    return http_post(path, "text/plain", b"\n".join(batch))


def resp_command(*words: bytes) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words)


def for_a_round(requests: Sequence[bytes]) -> Iterator[bytes]:
    deadline = time.perf_counter() + scale.choose(ROUND_SECONDS, 0.05)
    for request in cycle(requests):
        yield request
        if time.perf_counter() > deadline:
            return


def request_rate(port: int, requests: Iterable[bytes], connections: int) -> float:
    """Requests a second, with one under way on each connection. Any refusal ends the run."""
    pending, buffer = iter(requests), bytearray(1 << 20)
    with ExitStack() as stack:
        poller = stack.enter_context(select.epoll())
        links = {}
        for _ in range(connections):
            link = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            poller.register(link, select.EPOLLIN)
            links[link.fileno()] = link
        awaited: dict[int, int | None] = {}  # bytes of the reply still to come, once known
        answered, started = 0, time.perf_counter()

        def send_next(descriptor: int) -> None:
            awaited.pop(descriptor, None)
            if (request := next(pending, None)) is not None:
                links[descriptor].sendall(request)
                awaited[descriptor] = None

        for descriptor in links:
            send_next(descriptor)
        while awaited:
            if not (events := poller.poll(_TIMEOUT_SECONDS)):
                raise SystemExit("the server stopped answering")
            for descriptor, _ in events:
                size = links[descriptor].recv_into(buffer)
                if not size:
                    raise SystemExit("the server hung up")
                left = (awaited[descriptor] or _reply_size(buffer)) - size
                awaited[descriptor] = left
                if not left:
                    answered += 1
                    send_next(descriptor)
        return answered / (time.perf_counter() - started)


def for_seconds(seconds: float) -> Callable[[], bool]:
    deadline = time.perf_counter() + scale.choose(seconds, 0.1)
    return lambda: time.perf_counter() < deadline


def latencies(port: int, request: bytes, go_on: Callable[[], object]) -> list[float]:
    """The seconds that each of a series of small requests takes, one a millisecond."""
    seconds, buffer = [], bytearray(1 << 16)
    with socket.create_connection(("127.0.0.1", port), _TIMEOUT_SECONDS) as link:
        while go_on() or len(seconds) < 2:  # the least that has percentiles
            time.sleep(0.001)
            started = time.perf_counter()
            link.sendall(request)
            size = link.recv_into(buffer)
            while size < _reply_size(buffer):
                size += len(link.recv(1 << 16))
            seconds.append(time.perf_counter() - started)
    return seconds


def _reply_size(start: bytearray) -> int:
    if start.startswith(b"HTTP/1.1 200") and (length := _CONTENT_LENGTH.search(start)):
        return start.index(b"\r\n\r\n") + 4 + int(length[1])
    if start.startswith(b":"):
        return start.index(b"\r\n") + 2
    if start.startswith(b"*"):
        line_end = start.index(b"\r\n")
        return line_end + 2 + len(b":0\r\n") * int(start[1:line_end])
    raise SystemExit(f"the server refused a request: {bytes(start[:300])!r}")
