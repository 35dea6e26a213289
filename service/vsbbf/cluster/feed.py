"""Delivers a log's messages in order, without a gap.

JetStream republishes each stored message on a plain subject. That is quick and needs no consumer,
but may lose some, which are then fetched by their sequence.
"""

import asyncio
from contextlib import suppress

from nats.aio.msg import Msg

from vsbbf.cluster.nats_connection import NatsConnection
from vsbbf.cluster.streams import StoredMessage, Stream, parse_time
from vsbbf.errors import Error

MIN_MESSAGE_WEIGHT = 1024
"""A small message costs about this many bytes to keep."""

_BUFFER_BYTES = 4 << 20
_FETCH_MESSAGES = 16
_GRACE_SECONDS = 0.05


class LogLostError(Error):
    """JetStream no longer has messages that it had acknowledged."""

    def __init__(self) -> None:
        super().__init__(
            "its log has gone back, so JetStream has lost acknowledged data. "
            "Restart the node to serve what is left"
        )


def weight(message: StoredMessage) -> int:
    return max(len(message.data), MIN_MESSAGE_WEIGHT)


class Feed:
    """Buffers the messages of one log as they are republished, and fetches any that are missed."""

    def __init__(self, connection: NatsConnection, stream: Stream) -> None:
        self.position = 0
        """This is the sequence of the last message that was taken."""
        self._connection, self._stream = connection, stream
        self._last: StoredMessage | None = None
        self._checked_at_connection = 0
        self._known = 0
        self._buffer: dict[int, StoredMessage] = {}
        self._buffer_bytes = 0
        self._changed = asyncio.Event()

    async def on_message(self, message: Msg) -> None:
        headers = message.headers or {}
        sequence = int(headers["Nats-Sequence"])
        if self._buffer_bytes < _BUFFER_BYTES:
            self._keep(
                StoredMessage(sequence, parse_time(headers["Nats-Time-Stamp"]), message.data)
            )
        self.expect(sequence)

    def expect(self, sequence: int) -> None:
        """Note that the log is known to reach this sequence."""
        self._known = max(self._known, sequence)
        self._changed.set()

    def move_to(self, position: int) -> None:
        self._last = None
        self.position, kept = position, list(self._buffer.values())
        self._buffer, self._buffer_bytes = {}, 0
        for message in kept:
            self._keep(message)

    async def take(self) -> StoredMessage | None:
        """Return the next message, or None if it should be there and is not."""
        wanted = self.position + 1
        while wanted not in self._buffer:
            self._changed.clear()
            if self._known < wanted:
                await self._changed.wait()
            elif self._known > wanted + _FETCH_MESSAGES or not await self._arrives(wanted):
                await self._fetch(range(wanted, min(wanted + _FETCH_MESSAGES, self._known + 1)))
                self._checked_at_connection = 0
                if wanted not in self._buffer:
                    return None
        if (
            self._checked_at_connection != self._connection.times_connected
            and not await self._is_same_log()
        ):
            return None
        self.position, self._last = wanted, (message := self._buffer.pop(wanted))
        self._buffer_bytes -= weight(message)
        return message

    async def _is_same_log(self) -> bool:
        """Check that the log was not restored from a backup while this node was disconnected."""
        times_connected = self._connection.times_connected
        if self._last:
            if (stored := await self._stream.get(seq=self.position)) is None:
                return False
            if stored != self._last:
                raise LogLostError
        self._checked_at_connection = times_connected
        return True

    async def _arrives(self, wanted: int) -> bool:
        """Wait briefly for a message, since its acknowledgement can overtake it."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_GRACE_SECONDS):
                while wanted not in self._buffer:
                    self._changed.clear()
                    await self._changed.wait()
        return wanted in self._buffer

    async def _fetch(self, sequences: range) -> None:
        missing = (self._stream.get(seq=each) for each in sequences if each not in self._buffer)
        for message in filter(None, await asyncio.gather(*missing)):
            self._keep(message)

    def _keep(self, message: StoredMessage) -> None:
        if message.sequence > self.position and message.sequence not in self._buffer:
            self._buffer[message.sequence] = message
            self._buffer_bytes += weight(message)
