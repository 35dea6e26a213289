"""Wraps the few operations that a cluster needs of a JetStream stream."""

import base64
from datetime import datetime
from typing import Any, NamedTuple

import orjson
from nats.aio.msg import Msg

from vsbbf.cluster.jetstream.connection import (
    MESSAGE_BYTES,
    REQUEST_SECONDS,
    JetStreamError,
    NatsConnection,
)

SLOW_SECONDS = 10.0
"""This is the time allowed for what no request waits for, such as a purge."""

_BATCH_MESSAGES = 2048
_NO_MESSAGE, _NO_STREAM = 10037, 10059


class StoredMessage(NamedTuple):
    """Holds one message as JetStream has stored it."""

    sequence: int
    time: float
    """This time is by the clock of the stream's leader."""
    data: bytes


class StreamInfo(NamedTuple):
    """Describes a stream as a server that takes itself for its leader sees it."""

    config: dict[str, Any]
    created: str
    first_sequence: int
    last_sequence: int


def from_headers(message: Msg) -> StoredMessage:
    """Return the stored message that JetStream has republished, or sent for a direct get."""
    headers = message.headers or {}
    time = _parse_time(headers["Nats-Time-Stamp"])
    return StoredMessage(int(headers["Nats-Sequence"]), time, message.data)


class Stream:
    """Publishes to, reads from and purges one JetStream stream.

    A `tail` is what follows the stream's own subject in a message's. Every read may be stale.
    """

    def __init__(self, connection: NatsConnection, part: str) -> None:
        self.part = part
        self.name = f"{connection.name}-{part}"
        self.subject = f"{connection.name}.stored.{part}"
        self.live_subject = f"{connection.name}.live.{part}"
        """On this subject, JetStream republishes each message of a log once it has stored it."""
        self._connection = connection

    async def publish(
        self,
        data: bytes,
        tail: str = "",
        after: int | None = None,
        seconds: float = REQUEST_SECONDS,
    ) -> int:
        """Return a message's sequence once a quorum has it. `after` must be the subject's last."""
        headers = None if after is None else {"Nats-Expected-Last-Subject-Sequence": str(after)}
        answer = await self._connection.request_jetstream(
            self.subject + tail, data, seconds, headers
        )
        return int(answer["seq"])

    async def get(self, **query: object) -> StoredMessage | None:
        """Return one message, as the leader has it."""
        try:
            message = (await self.manage("MSG.GET", query))["message"]
        except JetStreamError as error:
            if error.number == _NO_MESSAGE:
                return None
            raise
        data = base64.b64decode(message.get("data", ""))
        return StoredMessage(message["seq"], _parse_time(message["time"]), data)

    async def read(self, first: int, seconds: float, tail: str = "") -> list[StoredMessage]:
        """Return a batch of under 1 MiB, from this sequence on, as any server has it."""
        query = {
            "seq": first,
            "next_by_subj": self.subject + tail,
            "batch": _BATCH_MESSAGES,
            "max_bytes": MESSAGE_BYTES,
        }
        subject = f"$JS.API.DIRECT.GET.{self.name}"
        batch = await self._connection.request_batch(subject, orjson.dumps(query), seconds)
        return list(map(from_headers, batch))

    async def purge(self, tail: str = "", before: int | None = None) -> None:
        """Delete the messages of a subject, or only those before a sequence."""
        if before is None or before > 1:  # JetStream would take 0 for all of them.
            request = {"filter": self.subject + tail, "seq": before or 0}
            await self.manage("PURGE", request, SLOW_SECONDS)

    async def count_by_tail(self, prefix: str) -> dict[str, int]:
        """Count the messages of each tail that begins with this prefix, which the keys omit."""
        start, counts = self.subject + prefix, dict[str, int]()
        while True:
            request = {"subjects_filter": f"{start}>", "offset": len(counts)}
            answer, known = await self.manage("INFO", request, SLOW_SECONDS), len(counts)
            for subject, count in (answer["state"].get("subjects") or {}).items():
                counts[subject.removeprefix(start)] = count
            if len(counts) == known or len(counts) >= answer.get("total", 0):
                return counts

    async def info(self) -> StreamInfo | None:
        """Return None if there is no such stream."""
        try:
            answer = await self.manage("INFO", {})
        except JetStreamError as error:
            if error.number == _NO_STREAM:
                return None
            raise
        state = answer["state"]
        return StreamInfo(
            answer["config"], answer["created"], state["first_seq"], state["last_seq"]
        )

    async def manage(self, action: str, request: object, seconds: float = REQUEST_SECONDS) -> Any:
        subject = f"$JS.API.STREAM.{action}.{self.name}"
        return await self._connection.request_jetstream(subject, orjson.dumps(request), seconds)


def _parse_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
