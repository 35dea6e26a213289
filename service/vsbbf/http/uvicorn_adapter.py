"""Confines what depends on uvicorn's internals. No other module imports uvicorn.

uvicorn turns requests into ASGI calls, queues those that are pipelined, and frames the responses.
It has no public way to be handed a request that someone else has parsed, so this extends its
protocol class. tests/http/test_uvicorn_adapter.py names each assumption that this makes. Run it
before widening the range of versions in pyproject.toml.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from typing import Any

import uvicorn
from httptools import HttpRequestParser
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from vsbbf.http.head_checks import Headers

_LINGER_SECONDS = 2.0


class AsgiServer(uvicorn.Server):
    """This is a uvicorn server that listens on nothing, since the acceptor brings connections."""

    def __init__(self, app: ASGIApp) -> None:
        super().__init__(
            uvicorn.Config(
                app,
                ws="none",
                lifespan="off",
                log_config=None,
                log_level="warning",
                access_log=False,
                proxy_headers=False,
                server_header=False,
            )
        )
        self._serving = asyncio.create_task(self.serve(sockets=[]))

    def common_headers(self) -> Headers:
        """Return the headers that every response carries. The date is the only one."""
        return self.server_state.default_headers

    async def drain(self, seconds: int) -> None:
        """Close the idle connections, and cancel the requests that take longer than this."""
        self.config.timeout_graceful_shutdown = seconds
        self.should_exit = True
        await self._serving

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave the signals alone, since server/lifecycle.py handles them."""
        yield


class AsgiRequests(HttpToolsProtocol):
    """Serves the requests that one connection hands over, one at a time and in order."""

    def __init__(
        self, server: AsgiServer, before_stop: Callable[[], None], after_task: Callable[[], None]
    ) -> None:
        super().__init__(server.config, server.server_state, {})
        self.running_tasks = 0
        self.is_ending = False
        """Once this is set, the connection must hand nothing more over."""
        self._before_stop, self._after_task = before_stop, after_task

    def begin(
        self, parser: HttpRequestParser, url: bytes, headers: Headers, extras: Mapping[str, object]
    ) -> None:
        """Start or queue the request whose head the parser has read. `extras` go in its scope."""
        self.parser = parser
        self.on_message_begin()
        self.on_url(url)
        for name, value in headers:
            self.on_header(name, value)
        self.scope.update(extras)  # type: ignore[typeddict-item]
        self.on_headers_complete()

    def add_body(self, chunk: bytes) -> None:
        self.on_body(chunk)

    def end_body(self) -> None:
        self.on_message_complete()

    def queued_requests(self) -> int:
        return len(self.pipeline)

    def is_answering(self) -> bool:
        """Return whether the last request still lacks some of its response."""
        return self.cycle is not None and not self.cycle.response_complete

    def has_begun_response(self) -> bool:
        return self.cycle is not None and self.cycle.response_started

    def is_peer_waiting(self) -> bool:
        """Return whether it is up to the server, and not the peer, to make progress."""
        return self.flow.read_paused or (self.is_answering() and not self.cycle.more_body)

    def close_after_responses(self) -> bool:
        """Take nothing more. Return whether a response is due, which then ends the connection."""
        self.is_ending = True
        if self.pipeline and self.cycle.more_body:  # The last request will never be whole.
            self.pipeline.popleft()
            self.cycle = self.pipeline[0][0] if self.pipeline else self._running
        if self.is_answering() and not self.cycle.more_body:
            self.cycle.keep_alive = False
            return True
        return False

    def discard_response(self) -> None:
        if self.is_answering():
            self.cycle.disconnected = True

    # The rest changes what uvicorn would do.

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow = _PausedWhileQueued(transport, self.pipeline)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.pipeline:  # uvicorn tells only the last request.
            self._running.disconnected = True
            self._running.message_event.set()
            self.pipeline.clear()
        super().connection_lost(exc)

    def timeout_keep_alive_handler(self) -> None:
        """Do nothing, since the connection has an idle timeout of its own."""

    def shutdown(self) -> None:
        self._before_stop()
        super().shutdown()

    def _start_asgi_task(self, cycle: Any, app: Any) -> None:
        async def counted(scope: Scope, receive: Receive, send: Send) -> None:
            try:
                if cycle.waiting_for_100_continue:
                    await self._answer_expecting(cycle, app, receive, send)
                else:
                    await app(scope, receive, send)
            except asyncio.CancelledError:  # The server is stopping, and has waited long enough.
                cycle.disconnected = True
                self.transport.abort()
            finally:
                self.running_tasks -= 1
                self._after_task()

        self._running = cycle
        self.running_tasks += 1
        super()._start_asgi_task(cycle, counted)  # type: ignore[arg-type]

    async def _answer_expecting(self, cycle: Any, app: Any, receive: Receive, send: Send) -> None:
        """Serve a request whose peer waits for "100 Continue" before it sends the body.

        If it is answered without that, nobody knows whether the body or a new request comes next,
        so the connection ends. What still arrives is read for a moment, since closing at once
        would answer that with a reset, and the peer could lose the response.
        """
        is_last = False

        async def send_last_if_unread(message: Message) -> None:
            nonlocal is_last
            if cycle.waiting_for_100_continue and cycle.more_body:
                is_last = self.is_ending = True
                cycle.keep_alive = False
            await send(message)
            if is_last:
                cycle.keep_alive = True  # The header is sent, and uvicorn must not close at once.

        await app(cycle.scope, receive, send_last_if_unread)
        if is_last and not self.transport.is_closing():
            if self.transport.can_write_eof():
                self.transport.write_eof()
            self.loop.call_later(_LINGER_SECONDS, self.transport.close)


class _PausedWhileQueued(FlowControl):
    """Keeps reading paused while requests are queued. uvicorn resumes it after each response."""

    def __init__(self, transport: asyncio.Transport, queued: Sized) -> None:
        super().__init__(transport)
        self._queued = queued

    def resume_reading(self) -> None:
        if not len(self._queued):
            super().resume_reading()
