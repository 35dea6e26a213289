"""Listens on the Redis port."""

import asyncio
import socket
import ssl
from functools import partial

from vsbbf.edge.acceptor import Acceptor
from vsbbf.edge.context import Context
from vsbbf.resp.connection import RespConnection
from vsbbf.resp.scandump import Transfers
from vsbbf.resp.session import SharedState

_TOO_MANY = b"-ERR max number of clients reached\r\n"


class RespListener:
    """Accepts connections that speak the Redis protocol, until it is drained."""

    def __init__(self, context: Context, bound: socket.socket, tls: ssl.SSLContext | None) -> None:
        self._shared = SharedState(context, Transfers(context.store), bound.getsockname()[1])
        self._connections: set[RespConnection] = set()
        protocol = partial(RespConnection, self._shared, self._connections)
        self._acceptor = Acceptor(bound, tls, context.load, protocol, lambda _: _TOO_MANY)

    async def drain(self, seconds: float) -> None:
        """Take no more commands, and give those under way this long."""
        self._acceptor.close()
        for connection in list(self._connections):
            connection.stop()
        if tasks := [each.task for each in self._connections if each.task]:
            _, late = await asyncio.wait(tasks, timeout=seconds)
            for task in late:
                task.cancel()
        await self._shared.transfers.close()
