"""The HTTP port."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import uvicorn

from vsbbf.edge.acceptor import Acceptor
from vsbbf.edge.context import Context
from vsbbf.http.access import Access
from vsbbf.http.app import App
from vsbbf.http.connection import HttpConnection


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the command sees to them


class HttpListener:
    def __init__(
        self, context: Context, bound: socket.socket, tls: ssl.SSLContext | None, access: Access
    ) -> None:
        app = App(context, access)
        config = uvicorn.Config(
            app,
            http=HttpConnection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            server_header=False,
        )
        self._server = _Server(config)
        self._serving = asyncio.create_task(self._server.serve(sockets=[]))
        protocol = partial(HttpConnection, config, self._server.server_state, {})
        self._acceptor = Acceptor(bound, tls, context.load, protocol, app.encode_closing_error)

    async def drain(self, seconds: int) -> None:
        """Take no more requests, and give those under way this long."""
        self._acceptor.close()
        self._server.config.timeout_graceful_shutdown = seconds
        self._server.should_exit = True
        await self._serving
