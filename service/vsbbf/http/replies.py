"""Sends a response that is whole in memory, on either path."""

import asyncio
from http import HTTPStatus
from typing import NamedTuple

from starlette.types import Send

_WRITE_BYTES = 256 << 10
_STATUS_LINES = {each.value: f"HTTP/1.1 {each} {each.phrase}\r\n".encode() for each in HTTPStatus}


class Reply(NamedTuple):
    """This is a whole response. Its headers go out unchecked, so they never hold a user's text."""

    status: int
    headers: list[tuple[bytes, bytes]]
    parts: list[bytes]
    """The body is these parts, one after another."""

    @property
    def size_bytes(self) -> int:
        return sum(map(len, self.parts))

    def encode(self, more_headers: list[tuple[bytes, bytes]]) -> bytes:
        lines = [_STATUS_LINES[self.status]]
        for header in more_headers + self.headers:
            lines.append(b"%s: %s\r\n" % header)
        lines.append(b"content-length: %d\r\n\r\n" % sum(map(len, self.parts)))
        return b"".join(lines + self.parts)

    async def send(self, send: Send) -> None:
        size_bytes = self.size_bytes
        headers = [*self.headers, (b"content-length", b"%d" % size_bytes)]
        await send({"type": "http.response.start", "status": self.status, "headers": headers})
        *earlier, last = self.parts if size_bytes > _WRITE_BYTES else [b"".join(self.parts)]
        for part in earlier:
            await send({"type": "http.response.body", "body": part, "more_body": True})
            await asyncio.sleep(0)
        await send({"type": "http.response.body", "body": last})
