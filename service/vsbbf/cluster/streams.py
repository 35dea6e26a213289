"""Sets up a cluster's JetStream streams, and wraps the few operations that it needs of them."""

import asyncio
import base64
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import orjson

from vsbbf.cluster.nats_connection import REQUEST_SECONDS, JetStreamError, NatsConnection
from vsbbf.errors import ClusterUnavailableError, Error

FORMAT = 1
COPIES = 3

_SLOW_SECONDS = 10.0
_NO_MESSAGE, _NO_STREAM, _NAME_IN_USE, _NOT_CLUSTERED = 10037, 10059, 10058, 10074


class StoredMessage(NamedTuple):
    """Holds one message as JetStream has stored it."""

    sequence: int
    time: float
    """This time is by the clock of the stream's leader."""
    data: bytes


def parse_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


class Stream:
    """Publishes to, reads from and purges one JetStream stream."""

    def __init__(self, connection: NatsConnection, part: str) -> None:
        self.part = part
        self.name = f"{connection.name}-{part}"
        self.subject = f"{connection.name}.stored.{part}"
        self.live_subject = f"{connection.name}.live.{part}"
        """On this subject, JetStream republishes each message of a log once it has stored it."""
        self._connection = connection

    async def publish(self, data: bytes, tail: str = "", after: int | None = None) -> int:
        """Return a message's sequence once a quorum has it. `after` must be the subject's last."""
        headers = None if after is None else {"Nats-Expected-Last-Subject-Sequence": str(after)}
        answer = await self._connection.request_jetstream(
            self.subject + tail, data, headers=headers
        )
        return int(answer["seq"])

    async def get(self, **query: object) -> StoredMessage | None:
        """Return a stored message. None proves nothing, since the answer may be stale."""
        try:
            message = (await self._api("MSG.GET", query))["message"]
        except JetStreamError as error:
            if error.number == _NO_MESSAGE:
                return None
            raise
        data = base64.b64decode(message.get("data", ""))
        return StoredMessage(message["seq"], parse_time(message["time"]), data)

    async def purge_before(self, sequence: int, tail: str = "") -> None:
        if sequence > 1:  # 0 would mean all of them
            await self._api(
                "PURGE", {"seq": sequence, "filter": self.subject + tail}, _SLOW_SECONDS
            )

    async def settings(self) -> dict[str, str] | None:
        """Return the stream's metadata, or None if there is no such stream."""
        return dict(info["config"].get("metadata", {})) if (info := await self._info()) else None

    async def is_used(self) -> bool:
        return bool((info := await self._info()) and info["state"]["last_seq"])

    async def _info(self) -> Any:
        try:
            return await self._api("INFO", {})
        except JetStreamError as error:
            if error.number == _NO_STREAM:
                return None
            raise

    async def create(self, settings: dict[str, str], is_log: bool, copies: int = COPIES) -> None:
        config = {
            "name": self.name,
            "subjects": [self.subject if is_log else f"{self.subject}.>"],
            "republish": {"src": self.subject, "dest": self.live_subject} if is_log else None,
            "storage": "file",
            "num_replicas": copies,
            "metadata": settings,
        }
        try:
            await self._api("CREATE", config, _SLOW_SECONDS)
        except JetStreamError as error:
            if error.number == _NOT_CLUSTERED:
                await self.create(settings, is_log, copies=1)
            elif error.number != _NAME_IN_USE:
                raise

    async def _api(self, action: str, request: object, seconds: float = REQUEST_SECONDS) -> Any:
        subject = f"$JS.API.STREAM.{action}.{self.name}"
        return await self._connection.request_jetstream(subject, orjson.dumps(request), seconds)


async def set_up(catalogue: Stream, shards: Sequence[Stream], snapshots: Stream) -> None:
    """Create the streams of a new cluster, or check those of an existing one.

    The catalogue is created last. So once it exists, a stream that is missing has been lost.
    """
    ours = {"vsbbf.format": str(FORMAT), "vsbbf.shards": str(len(shards))}
    used = [each.name for each in (*shards, snapshots) if await each.is_used()]
    if await catalogue.settings() is None:
        if used:
            raise Error(
                f"the stream {catalogue.name} is missing, though {used[0]} is in use: restore it"
            )
        await asyncio.gather(
            *(each.create(ours, each is not snapshots) for each in (*shards, snapshots))
        )
        await catalogue.create(ours, is_log=True)
    theirs = await catalogue.settings()
    if theirs is None:
        raise ClusterUnavailableError(f"the stream {catalogue.name} is not there yet")
    if theirs.get("vsbbf.format") != ours["vsbbf.format"]:
        raise Error(
            f"the stream {catalogue.name} has a format that this vsbbf cannot read: upgrade"
        )
    if (count := theirs.get("vsbbf.shards")) != ours["vsbbf.shards"]:
        raise Error(f"this cluster has {count} shards, for good: start with --shard-count {count}")
    for stream in (*shards, snapshots):
        if await stream.settings() is None:
            raise Error(f"the stream {stream.name} is missing, and its keys with it: restore it")
