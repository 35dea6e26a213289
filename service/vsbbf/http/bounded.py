"""uvicorn's HTTP connection, with a bound on everything that a peer controls."""

import asyncio
from contextlib import suppress
from typing import Any

import httptools
from starlette.types import Message, Receive, Send
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from vsbbf.edge.failures import report_failure
from vsbbf.edge.load import Reservation, Stopwatch
from vsbbf.errors import Error, InvalidRequestError, OverloadedError
from vsbbf.http.app import App
from vsbbf.http.problems import HeadTooLargeError, RequestTimeoutError
from vsbbf.limits import MAX_HEAD_BYTES, MAX_PIPELINED_REQUESTS
from vsbbf.units import format_size

_LINGER_SECONDS = 2.0


class _Flow(FlowControl):
    """Reads no further while requests are queued."""

    def __init__(self, connection: "BoundedConnection") -> None:
        super().__init__(connection.transport)
        self._queued = connection.pipeline

    def resume_reading(self) -> None:
        if not self._queued:
            super().resume_reading()


class BoundedConnection(HttpToolsProtocol):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._app: App = self.config.app  # type: ignore[assignment]
        self._load = self._app.context.load
        self._unsent = Reservation(self._load)
        self._stopwatch = Stopwatch()
        self._deaf = self._receiving = self._is_lost = False
        self._tasks = 0
        self._received_bytes = self._head_bytes = self._requests = self._drains = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow = _Flow(self)
        self._load.opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_lost = True
        self._leave_if_done()
        self._unsent.reset()
        if self.pipeline:  # uvicorn tells only the last request
            self._running.disconnected = True
            self._running.message_event.set()
            self.pipeline.clear()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self.timeout_keep_alive_task:
            self._unset_keepalive_if_required()
        self._receiving = True
        self._received_bytes += len(data)
        self._head_bytes += len(data)
        while data and not self._deaf:
            try:
                self.parser.feed_data(data)
                data = b""
            except httptools.HttpParserUpgrade as upgrade:
                data = self._decline_upgrade() + data[upgrade.args[0] :]
            except httptools.HttpParserCallbackError as error:  # it was our code that raised
                cause = error.__context__ or error
                self._give_up(
                    cause if isinstance(cause, Error) else report_failure("a request", cause)
                )
            except httptools.HttpParserError as error:
                self._give_up(_malformed(str(error).lower()))
        if self._head_bytes > MAX_HEAD_BYTES:
            self._give_up(_head_too_large())

    def eof_received(self) -> bool:  # type: ignore[override]
        """A peer that has finished sending still gets the answers to its whole requests."""
        # The event loop cannot keep a TLS connection half open.
        return not self.transport.get_extra_info("sslcontext") and self._close_after_answers()

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        if self.parser.should_upgrade():
            return
        if self._head_size() > MAX_HEAD_BYTES:
            raise _head_too_large()
        if len(self.pipeline) >= MAX_PIPELINED_REQUESTS:
            raise OverloadedError("too many pipelined requests")
        _check_url(self.url)
        self._begin_cycle()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._request_received()
            super().on_message_complete()

    def pause_writing(self) -> None:
        self._unsent.reset(self.transport.get_write_buffer_size())
        super().pause_writing()

    def resume_writing(self) -> None:
        self._unsent.reset()
        self._drains += 1
        super().resume_writing()

    def timeout_keep_alive_handler(self) -> None:
        """`check_progress` sees to idle connections."""

    def check_progress(self, now: float) -> None:
        limits, timed = self._load.limits, self._stopwatch.seconds_in
        if self._is_lost:
            return
        if unsent := self.transport.get_write_buffer_size():
            state = ("sending", self._requests, self._drains, unsent >> 20)
            if timed(state, now) > limits.slow_timeout_seconds:
                self.transport.abort()
        elif self.flow.read_paused or (self._is_answering() and not self.cycle.more_body):
            timed("working", now)
        elif self._receiving:
            state = ("receiving", self._requests, 0, self._received_bytes >> 20)
            if timed(state, now) > limits.slow_timeout_seconds:
                self._give_up(
                    RequestTimeoutError(
                        "the request came slower than the limit of a MiB in "
                        f"{limits.slow_timeout_seconds:g} seconds (--slow-timeout): send it again"
                    )
                )
        elif timed(("idle", self._requests), now) > limits.idle_timeout_seconds:
            self.transport.close()

    def _start_asgi_task(self, cycle: Any, app: Any) -> None:
        async def counted(scope: Any, receive: Any, send: Any) -> None:
            try:
                if cycle.waiting_for_100_continue:
                    await self._answer_expecting(cycle, app, receive, send)
                else:
                    await app(scope, receive, send)
            except asyncio.CancelledError:  # the server is stopping, and has waited long enough
                cycle.disconnected = True
                self.transport.abort()
            finally:
                self._tasks -= 1
                self._leave_if_done()

        self._running = cycle
        self._tasks += 1
        super()._start_asgi_task(cycle, counted)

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
                is_last = self._deaf = True
                cycle.keep_alive = False
            await send(message)
            if is_last:
                cycle.keep_alive = True  # the header is sent, and uvicorn must not close at once

        await app(cycle.scope, receive, send_last_if_unread)
        if is_last and not self.transport.is_closing():
            if self.transport.can_write_eof():
                self.transport.write_eof()
            self.loop.call_later(_LINGER_SECONDS, self.transport.close)

    def _leave_if_done(self) -> None:
        """Or a peer could pile work up without bound, by hanging up and connecting again."""
        if self._is_lost and not self._tasks:
            self._load.connections.discard(self)

    def _begin_cycle(self) -> None:
        super().on_headers_complete()

    def _head_size(self) -> int:
        return len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)

    def _is_answering(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def _request_received(self) -> None:
        self._requests += 1
        self._receiving, self._head_bytes = False, 0

    def _give_up(self, error: Error) -> None:
        """Read nothing more, and hang up once the whole requests before this have their answers."""
        if self._deaf:
            return
        if self._close_after_answers():
            return
        if not (self.cycle and self.cycle.scope is self.scope and self.cycle.response_started):
            self.transport.write(self._app.encode_closing_error(error))
        if self._is_answering():
            self.cycle.disconnected = True
        self.transport.close()

    def _close_after_answers(self) -> bool:
        """Read nothing more. Returns whether an answer is due, which then ends the connection."""
        self._deaf = True
        if self.pipeline and self.cycle.more_body:
            self.pipeline.popleft()
            self.cycle = self.pipeline[0][0] if self.pipeline else self._running
        if self._is_answering() and not self.cycle.more_body:
            self.cycle.keep_alive = False
            return True
        return False

    def _decline_upgrade(self) -> bytes:
        """The parser would skip the body of a request that offers HTTP/2. Start over without."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        if method == b"CONNECT":
            self._give_up(InvalidRequestError("this server is no proxy"))
        self.parser = httptools.HttpRequestParser(self)
        lines = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([b"%s %s HTTP/%s" % (method, self.url, version), *lines, b"", b""])


def _head_too_large() -> Error:
    return HeadTooLargeError(
        f"the URL and headers are over the limit of {format_size(MAX_HEAD_BYTES)}: "
        "send keys in the body",
        limit=MAX_HEAD_BYTES,
    )


def _check_url(url: bytes) -> None:
    """Refuse the URLs that uvicorn would raise on, so that its exceptions are all unexpected."""
    with suppress(httptools.HttpParserInvalidURLError):
        if (path := httptools.parse_url(url).path) and path.isascii():
            return
    raise _malformed("its URL is invalid")


def _malformed(cause: str) -> Error:
    return InvalidRequestError(f"this is not an HTTP/1.1 request ({cause})")
