"""uvicorn's HTTP connection, with a short cut for batches.

uvicorn's request cycle (a task, a timer, two writes and two copies of the body) takes longer than
a query of a thousand keys. So a batch that needs no wait is answered from the parser's callback.
Everything else, and a batch that does have to wait, goes through the cycle as usual.
"""

from hmac import compare_digest
from typing import Any

from vsbbf.edge.load import Reservation
from vsbbf.errors import Error, OverloadedError
from vsbbf.http.app import UNFINISHED
from vsbbf.http.batches import Batch
from vsbbf.http.bounded import BoundedConnection
from vsbbf.http.replies import Reply
from vsbbf.limits import MAX_HEAD_BYTES
from vsbbf.store import eager

SHORT_CUT_BYTES = 1 << 20


class HttpConnection(BoundedConnection):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._max_bytes = min(SHORT_CUT_BYTES, self._load.limits.max_body_bytes)
        self._batch: Batch | None = None
        self._chunks: list[bytes] = []
        self._reservation = Reservation(self._load)
        self._last_head: tuple[object, ...] = ()
        self._last_authorization = b""
        self._last_batch: Batch | None = None

    def connection_lost(self, exc: Exception | None) -> None:
        self._reservation.reset()
        super().connection_lost(exc)

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        self._batch = self._short_cut()
        if self._batch is None:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if self._batch is None:
            super().on_body(body)
        else:
            self._head_bytes = 0
            self._chunks.append(body)

    def on_message_complete(self) -> None:
        if self._batch is None:
            super().on_message_complete()
            return
        batch, body = self._batch, b"".join(self._chunks)
        self._batch, self._chunks = None, []
        reply: Reply | eager.Unfinished[Reply] | None = self._app.answer_now(batch, body)
        if reply is None:
            reply = eager.start(self._app.answer(batch, body, self._reservation))
        if isinstance(reply, eager.Unfinished):
            self._reservation = Reservation(self._load)
            self.scope[UNFINISHED] = reply  # type: ignore[literal-required]
            self._begin_cycle()
            super().on_message_complete()
        else:
            self._reservation.reset()
            self._request_received()
            if not self.transport.is_closing():
                self.transport.write(reply.encode(self.server_state.default_headers))

    def shutdown(self) -> None:
        if self._batch is not None:  # let the cycle see this request through
            self._begin_cycle()
            super().on_body(b"".join(self._chunks))
            self._batch, self._chunks = None, []
        super().shutdown()

    def _short_cut(self) -> Batch | None:
        parser, headers = self.parser, dict(self.headers)
        size_bytes = int(headers.pop(b"content-length", 0))
        if (
            (self.cycle is not None and not self.cycle.response_complete)
            or self.flow.write_paused
            or self.expect_100_continue
            or b"transfer-encoding" in headers
            or size_bytes > self._max_bytes
            or parser.should_upgrade()
            or not parser.should_keep_alive()
            or parser.get_http_version() != "1.1"
        ):
            return None
        # Clients repeat themselves, and the same head always gets the same verdict. Behind a
        # proxy the last token may be another client's, so that is compared in constant time.
        authorization = headers.pop(b"authorization", b"")
        head = (parser.get_method(), self.url, headers)
        if head != self._last_head or not compare_digest(authorization, self._last_authorization):
            self._last_head, self._last_authorization = head, authorization
            self._last_batch = self._route(headers | {b"authorization": authorization})
        if self._last_batch:
            try:
                self._reservation.take(size_bytes)
            except OverloadedError:
                return None
        return self._last_batch

    def _route(self, headers: dict[bytes, bytes]) -> Batch | None:
        """Whatever is wrong with a request, the cycle will say."""
        if b"#" in self.url or not self.url.isascii() or self._head_size() > MAX_HEAD_BYTES:
            return None
        path, _, query = self.url.partition(b"?")
        try:
            return self._app.route(self.parser.get_method().decode(), path, query, headers)
        except Error:
            return None
