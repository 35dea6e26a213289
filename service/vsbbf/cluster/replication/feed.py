"""Delivers a log's messages in order, without a gap, and all from the same log.

JetStream republishes each stored message on a plain subject. That is quick and needs no consumer,
but may lose some, which are then fetched in batches.

A sequence alone does not say that a message follows the last one, since the stream may have been
made anew or restored in between. That cannot happen in the midst of an unbroken flow of messages.
So after a pause or a gap the feed checks when the stream was created. If that has changed, or if
there is another reason for doubt, it checks that the log still has the last message that it took.
"""

import asyncio
from contextlib import suppress

from nats.aio.msg import Msg

from vsbbf.cluster.jetstream.connection import REQUEST_SECONDS
from vsbbf.cluster.jetstream.setup import JetStream
from vsbbf.cluster.jetstream.streams import StoredMessage, Stream, StreamInfo, from_headers
from vsbbf.cluster.replication.position import DataMissingError, LogReplacedError, Position
from vsbbf.errors import ClusterUnavailableError
from vsbbf.scheduling.waiting import wait_at_most

MIN_MESSAGE_WEIGHT = 256
"""A small message costs about this many bytes to keep, or to fetch."""
IDLE_SECONDS = 2.0
LONGEST_READ_SECONDS = 24.0

_BUFFER_BYTES = 4 << 20
_GRACE_SECONDS = 0.05
_PAUSE_SECONDS = 0.25


def weight(message: StoredMessage) -> int:
    return max(len(message.data), MIN_MESSAGE_WEIGHT)


class Feed:
    """Buffers the messages of one log as they are republished, and fetches any that are missed."""

    def __init__(self, jetstream: JetStream, log: Stream) -> None:
        self.position = Position()
        """This is the position of the last message that was taken."""
        self.known = 0
        """The log is known to reach this sequence."""
        self._connection, self._log = jetstream.connection, log
        self._reading = jetstream.turns_to_read(log)
        self._read_seconds = REQUEST_SECONDS
        self._buffer: dict[int, StoredMessage] = {}
        self._buffer_bytes = 0
        self._changed = asyncio.Event()
        self._last_time: float | None = None
        self._last_republished = Position()
        self._created = ""
        self._is_subscribed = self._has_gap = self._has_doubt = False
        self._checked_interruptions = 0
        self._checked_until = 0
        """The buffered messages up to this sequence had arrived before the last check."""

    async def subscribe(self) -> None:
        """Begin to receive the republished messages, unless that has been done."""
        if not self._is_subscribed:
            self._is_subscribed = True
            await self._connection.subscribe(self._log.live_subject, self._on_message)

    async def _on_message(self, republished: Msg) -> None:
        message, last = from_headers(republished), self._last_republished
        if message.sequence <= last.sequence and message.time != last.time:
            self._has_doubt = True
        self._last_republished = Position(message.sequence, message.time)
        if message.sequence <= self.position.sequence and message.time > self.position.time:
            self._has_doubt = True
        if self._buffer_bytes < _BUFFER_BYTES:
            self._keep(message)
        self.expect(message.sequence)

    def expect(self, sequence: int) -> None:
        """Note that the log is known to reach this sequence."""
        self.known = max(self.known, sequence)
        self._changed.set()

    def move_to(self, position: Position) -> None:
        """Forget everything, and go on after this position."""
        self.position, self.known = position, position.sequence
        self._buffer, self._buffer_bytes = {}, 0
        self._last_time, self._created, self._checked_until = None, "", 0
        self._has_doubt = True

    async def take(self) -> StoredMessage | None:
        """Return the next message, or None if there is none for a while, or it is missing."""
        wanted = self.position.sequence + 1
        if self.known < wanted:
            with suppress(TimeoutError):
                async with asyncio.timeout(IDLE_SECONDS):
                    while self.known < wanted and not self._has_doubt:
                        self._changed.clear()
                        await self._changed.wait()
        if wanted <= self.known and wanted not in self._buffer:
            await self._fetch(wanted)
        if (message := self._buffer.get(wanted)) is None:
            return None
        if wanted > self._checked_until and (
            self._has_gap or self._is_in_doubt or message.time > self.position.time + _PAUSE_SECONDS
        ):
            await self.check()
        self.position = Position(wanted, max(self.position.time, message.time))
        self._last_time = self._buffer.pop(wanted).time
        self._buffer_bytes -= weight(message)
        return message

    async def check(self) -> StreamInfo:
        """Raise unless the log is still the one that the messages so far were taken from."""
        buffered, interruptions = max(self._buffer, default=0), self._connection.interruptions
        is_in_doubt, self._has_doubt = self._is_in_doubt, False
        try:
            if (info := await self._log.info()) is None:
                raise DataMissingError("its stream is missing")
            if self.position.sequence and (is_in_doubt or info.created != self._created):
                await self._check_last_message(info)
        except BaseException:
            self._has_doubt |= is_in_doubt
            raise
        self._created, self._has_gap = info.created, False
        self._checked_until, self._checked_interruptions = buffered, interruptions
        return info

    @property
    def _is_in_doubt(self) -> bool:
        return self._has_doubt or self._checked_interruptions != self._connection.interruptions

    async def _check_last_message(self, info: StreamInfo) -> None:
        if stored := await self._log.get(seq=self.position.sequence):
            # Of a snapshot's position, only the latest time up to there is known.
            if stored.time > self.position.time or self._last_time not in (None, stored.time):
                raise LogReplacedError
        elif self._created not in ("", info.created):
            raise LogReplacedError

    async def _fetch(self, wanted: int) -> None:
        # An acknowledgement can overtake its message, which is then worth a short wait.
        if self._last_republished.sequence < wanted and not self._has_gap:
            self._changed.clear()
            await wait_at_most(_GRACE_SECONDS if self.known - wanted < 64 else 0, self._changed)
            if wanted in self._buffer:
                return
        try:
            async with self._reading:
                messages = await self._log.read(wanted, self._read_seconds)
        except ClusterUnavailableError:
            self._read_seconds = min(2 * self._read_seconds, LONGEST_READ_SECONDS)
            raise
        self._read_seconds = max(0.9 * self._read_seconds, REQUEST_SECONDS)
        if messages and messages[0].sequence == wanted:
            self._has_gap, self._checked_until = True, 0
            for message in messages:
                self._keep(message)

    def _keep(self, message: StoredMessage) -> None:
        if message.sequence > self.position.sequence and message.sequence not in self._buffer:
            self._buffer[message.sequence] = message
            self._buffer_bytes += weight(message)
