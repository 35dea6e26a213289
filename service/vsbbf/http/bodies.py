"""Reads a request's body, within bounds. The connection sees to it that none takes for ever."""

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from vsbbf.edge.load_limits import Reservation
from vsbbf.errors import TooLargeError
from vsbbf.limits import MAX_SPEC_BYTES
from vsbbf.units import format_size


async def read_batch_body(
    receive: Receive, declared: bytes | None, max_bytes: int, reservation: Reservation
) -> bytes | bytearray:
    """Read the whole body of a batch. `declared` is its Content-Length, if it has one."""
    remedy = " (--max-body): send smaller batches"
    if declared is not None:
        _check_size(int(declared), max_bytes, remedy)
        reservation.require(int(declared))
    body = bytearray()
    while True:
        chunk, more = await _next_chunk(receive)
        _check_size(len(body) + len(chunk), max_bytes, remedy)
        reservation.take(len(chunk))
        if not body and not more:
            return chunk
        body += chunk
        if not more:
            return body


async def read_spec_body(receive: Receive) -> bytearray:
    body = await BodyStream(receive).read(MAX_SPEC_BYTES + 1)
    _check_size(len(body), MAX_SPEC_BYTES, " for this route")
    return body


class BodyStream:
    """Reads a body of any size like a file."""

    def __init__(self, receive: Receive) -> None:
        self._receive = receive
        self._buffer = bytearray()
        self._more = True

    async def read(self, size: int) -> bytearray:
        """Return the next `size` bytes, or fewer where the body ends."""
        while len(self._buffer) < size and self._more:
            chunk, self._more = await _next_chunk(self._receive)
            self._buffer += chunk
        data, self._buffer = self._buffer[:size], self._buffer[size:]
        return data


async def _next_chunk(receive: Receive) -> tuple[bytes, bool]:
    message = await receive()
    if message["type"] != "http.request":
        raise ClientDisconnect
    return message["body"], message["more_body"]


def _check_size(size_bytes: int, max_bytes: int, remedy: str) -> None:
    if size_bytes > max_bytes:
        raise TooLargeError(
            f"the body is over the limit of {format_size(max_bytes)}{remedy}", limit=max_bytes
        )
