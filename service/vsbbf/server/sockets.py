"""Binds the listening sockets before anything else starts, so that a failure is one clear line."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from vsbbf.errors import Error, quote

BACKLOG = 2048


def require_loopback(host: str) -> None:
    _, address = _resolve(host, 0)
    if not ip_address(address[0]).is_loopback:
        raise Error(
            f"--host {host} lets other machines in, and there is no token: set --token, or "
            "--no-auth if everyone who can reach this address may read and change every filter"
        )


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, tuple[Any, ...]]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise Error(f"cannot listen on {quote(host)}: {error}") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return family, address


@contextmanager
def listen_on_port(host: str, port: int, flag: str) -> Iterator[socket.socket]:
    family, address = _resolve(host, port)
    try:
        listener = socket.create_server(address, family=family, backlog=BACKLOG)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Error(
                f"port {port} on {host} is taken: stop what uses it, or choose another {flag}"
            ) from None
        raise Error(f"cannot listen on {quote(host)}, port {port}: {error}") from None
    with listener:
        yield listener


@contextmanager
def listen_on_path(path: Path) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            if path.is_socket() and _is_abandoned(path):
                path.unlink()
            listener.bind(str(path))
        except OSError as error:
            cause = "it is taken" if error.errno == errno.EADDRINUSE else error.strerror or error
            raise Error(f"cannot listen on {path}: {cause}. Choose another --socket") from None
        listener.listen(BACKLOG)
        try:
            yield listener
        finally:
            path.unlink(missing_ok=True)


def url_of(listener: socket.socket, scheme: str) -> str:
    address = listener.getsockname()
    if listener.family == socket.AF_UNIX:
        return f"unix://{Path(address).absolute()}"
    host = f"[{address[0]}]" if listener.family == socket.AF_INET6 else address[0]
    return f"{scheme}://{host}:{address[1]}"


def _is_abandoned(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(str(path)) == errno.ECONNREFUSED
