"""Holds one connection to the followed store. Reconnecting would silently lose the tracking."""

import asyncio
import secrets
import ssl
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

import hiredis

from vsbbf.errors import Error
from vsbbf.follow.source import Source

TIMEOUT_SECONDS = 5.0
"""The connection is given up after this long without any sign of life."""

_READ_BYTES = 256 << 10
_TEMPORARY_ERRORS = (
    "LOADING",
    "BUSY",
    "MASTERDOWN",
    "TRYAGAIN",
    "MISCONF",
    "ERR max number of clients",
)


class SourceError(Error):
    """The store cannot be reached for now."""


class SourceRefusedError(SourceError):
    """The store cannot be followed as it is set up."""


class SourceConnection:
    """Sends commands to the followed store, and receives its reports of writes."""

    def __init__(
        self, source: Source, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._source = source
        self._reader, self._writer = reader, writer
        self._awaited: deque[asyncio.Future[Any]] = deque()

    @classmethod
    async def connect(cls, source: Source) -> "SourceConnection":
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                streams = await asyncio.open_connection(source.host, source.port, ssl=source.tls)
        except ssl.SSLCertVerificationError as error:
            raise SourceRefusedError(
                f"its certificate is not trusted ({error.verify_message})"
            ) from None
        except (OSError, UnicodeError) as error:
            raise SourceError(
                f"cannot connect ({getattr(error, 'strerror', None) or 'no answer'})"
            ) from None
        return cls(source, *streams)

    async def listen(self, written: Callable[[list[bytes] | None], Awaitable[None]]) -> None:
        """Read until the connection fails. A reply is delivered after the pushes that precede it.

        `written` gets the keys that were written, or None if that may be any.
        """
        parser = hiredis.Reader(notEnoughData=...)
        try:
            while True:
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    data = await self._reader.read(_READ_BYTES)
                if not data:
                    raise SourceError("it closed the connection")
                parser.feed(data)
                while (message := parser.gets()) is not ...:
                    if isinstance(message, hiredis.PushNotification):
                        if message[0] == b"invalidate":
                            await written(message[1])
                    elif not self._awaited:
                        raise SourceError("it sent a reply that nothing asked for")
                    elif not (reply := self._awaited.popleft()).done():
                        reply.set_result(message)
        except hiredis.ProtocolError:
            raise SourceRefusedError("it does not speak the Redis protocol") from None
        except OSError as error:
            cause = error.strerror or f"no answer for {TIMEOUT_SECONDS:g} seconds"
            raise SourceError(f"the connection was lost ({cause})") from None

    async def call(self, *arguments: bytes | str | int) -> Any:
        """Send a command and return its reply. The wait lasts for as long as `listen` runs."""
        if self._writer.is_closing():
            raise SourceError("it closed the connection")
        self._awaited.append(reply := asyncio.get_running_loop().create_future())
        self._writer.write(hiredis.pack_command(arguments))  # type: ignore[arg-type]
        if not isinstance(answer := await reply, hiredis.ReplyError):
            return answer
        # An unknown command's error repeats its arguments.
        text = str(answer).partition(", with args")[0][:200]
        if password := self._source.password:
            text = text.replace(password.decode(errors="replace"), "...")
        kind = SourceError if text.startswith(_TEMPORARY_ERRORS) else SourceRefusedError
        raise kind(f"it answered {arguments[0]!s} with {text!r}")

    async def track(self) -> None:
        """Log in, and have every write under the prefix reported from now on."""
        source = self._source
        login = () if source.password is None else ("AUTH", source.user, source.password)
        hello = await self.call("HELLO", 3, *login)
        if not isinstance(hello, dict) or hello.get(b"mode") != b"standalone":
            raise SourceRefusedError(
                "it is not a standalone server, and a cluster node has only some keys"
            )
        if source.database:
            await self.call("SELECT", source.database)
        prefix = ("PREFIX", source.prefix) if source.prefix else ()
        await self.call("CLIENT", "TRACKING", "ON", "BCAST", *prefix)
        # Newer servers do not report writes to keys that the user may not read.
        try:
            await self.call("EXISTS", source.prefix + secrets.token_bytes(16))
        except SourceRefusedError as error:
            if "key" in str(error):
                raise SourceRefusedError(
                    "its user may not read every key under the prefix"
                ) from None

    def close(self) -> None:
        self._writer.transport.abort()
