"""Answers the SDK's requests for a single key without parsing their heads again.

Parsing a head and building the reply take four times as long as the rest of such a request, and
the SDK sends the same head every time. So once the fast path has accepted a head, its bytes are
remembered up to the body's length, which comes last. A later read that is exactly those bytes, a
length and one line must be the same request for another key. Anything else is declined with nothing
changed, and goes to the parser.
"""

from functools import lru_cache
from time import perf_counter

from vsbbf.errors import Error
from vsbbf.http.app import App
from vsbbf.http.batches import BatchHead, encode_single_reply
from vsbbf.http.decoding.key_codecs import decode_sdk_lines
from vsbbf.http.head_checks import Headers

MAX_HEADS = 8
MAX_REQUEST_BYTES = 1024

_LENGTH = b"\r\ncontent-length: "


class RepeatedHeads:
    """Remembers the heads that one connection has sent."""

    def __init__(self, app: App) -> None:
        self._app, self._store, self._limits = app, app.context.store, app.context.load.limits
        self._heads: dict[bytes, BatchHead] = {}
        """A head holds a token, but the time that a lookup takes depends only on its keyed hash."""

    def remember(self, url: bytes, headers: Headers, head: BatchHead) -> None:
        """Take note of an HTTP/1.1 request that has passed every check."""
        if head.decode is decode_sdk_lines and headers[-1][0] == b"content-length":
            lines = [b"POST %s HTTP/1.1" % url, *(b"%s: %s" % header for header in headers[:-1])]
            if len(text := b"\r\n".join(lines)) < MAX_REQUEST_BYTES:
                self._heads[text] = head
            if len(self._heads) > MAX_HEADS:
                del self._heads[next(iter(self._heads))]

    def answer(self, data: bytes, common_headers: Headers) -> bytes | None:
        """Return the response if these bytes are one whole request that can be answered at once."""
        if not self._heads or len(data) > MAX_REQUEST_BYTES:
            return None
        started = perf_counter()
        text, _, rest = data.partition(_LENGTH)
        length, _, body = rest.partition(b"\r\n\r\n")
        head, size = self._heads.get(text), len(body)
        if not (head and length == b"%d" % size and 0 < size <= self._limits.max_body_bytes):
            return None
        if body.find(b"\n") != size - 1:
            return None
        try:
            [digest] = head.decode(body, self._limits.max_key_bytes)
            if head.operation == "query":
                flag, over_capacity = self._store.query_one(head.name, digest, head.options), False
            elif head.operation == "insert" and (
                inserted := self._store.insert_now(head.name, digest)
            ):
                flag, over_capacity = inserted.added[0] == 1, inserted.over_capacity
            else:
                return None
        except Error:
            return None
        if flag is None:
            return None
        self._app.count(head, started)
        return _encode(flag, over_capacity, *common_headers)


@lru_cache(maxsize=8)
def _encode(flag: bool, over_capacity: bool, *common_headers: tuple[bytes, bytes]) -> bytes:
    return encode_single_reply(flag, over_capacity).encode([*common_headers])
