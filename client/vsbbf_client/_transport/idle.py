"""Keeps the connections that nobody is using.

A connection is taken out for a request, and comes back only after a whole response. So it has one
user at a time, and one whose request was cancelled or interrupted is never seen again. There is
no lock and no count that an exception could leave wrong.
"""

import select
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Generic, Protocol, TypeVar

from vsbbf_client._messages import Server
from vsbbf_client._transport.http1 import ResponseReader

MAX_IDLE_CONNECTIONS = 100
MAX_IDLE_SECONDS = 5.0
"""This is below the time after which servers, proxies and firewalls drop an idle connection."""


class _Connection(Protocol):
    """This is what the blocking and the asyncio connections have in common."""

    reader: ResponseReader

    def is_quiet(self) -> bool:
        """Return whether the server has neither hung up nor sent anything unasked."""

    def close(self) -> None: ...


C = TypeVar("C", bound=_Connection)


class IdleConnections(Generic[C]):
    """Holds each server's idle connections, with the most recently used one last."""

    def __init__(self) -> None:
        self._by_server: defaultdict[Server, list[tuple[C, float]]] = defaultdict(list)
        self._is_closed = False

    def take(self, server: Server) -> C | None:
        idle = self._by_server[server]
        while True:
            try:
                connection, since = idle.pop()
            except IndexError:
                return None
            if monotonic() - since < MAX_IDLE_SECONDS and connection.is_quiet():
                return connection
            connection.close()

    def give_back(self, server: Server, connection: C) -> None:
        """Keep a connection that has read a whole response, if it can be used again."""
        idle = self._by_server[server]
        if (
            self._is_closed
            or len(idle) >= MAX_IDLE_CONNECTIONS
            or not connection.reader.is_reusable
        ):
            connection.close()
        else:
            idle.append((connection, monotonic()))

    def close(self) -> None:
        """Close the idle connections now, and the others as they come back."""
        self._is_closed = True
        for server in list(self._by_server):
            while connection := self.take(server):
                connection.close()


def readiness_check(descriptor: int) -> Callable[[], object]:
    """Return a function whose result is true if the socket has data or has been closed."""
    if hasattr(select, "poll"):  # select takes only low descriptors, but Windows has nothing else.
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        return partial(poller.poll, 0)
    return lambda: select.select([descriptor], [], [], 0)[0]
