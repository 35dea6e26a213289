"""Creates the streams of a new cluster, or checks those of an existing one.

What no waiting can mend raises a plain `Error` that names the remedy. All else raises
`ClusterUnavailableError`, and can be tried again.
"""

import asyncio
import logging
from contextlib import suppress
from typing import Any

from vsbbf.cluster.jetstream.connection import REQUEST_SECONDS, JetStreamError, NatsConnection
from vsbbf.cluster.jetstream.space import Space
from vsbbf.cluster.jetstream.streams import SLOW_SECONDS, Stream, StreamInfo
from vsbbf.errors import ClusterUnavailableError, Error
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import await_all

FORMAT = 2
COPIES = 3
STARTING_SECONDS = 15.0
"""NATS servers that start together get this long to offer JetStream on enough of them."""

_FORMAT_KEY, _SHARDS_KEY = "vsbbf.format", "vsbbf.shards"
_READS_AT_ONCE = 3
_NAME_IN_USE, _NOT_CLUSTERED, _NO_PEERS = 10058, 10074, 10005
_TOO_MANY_STREAMS, _MAX_BYTES_REQUIRED = 10027, 10113
_NOT_ENABLED = (10039, 10076)
_NO_STORAGE = 10047

_logger = logging.getLogger("vsbbf")


class _StreamLostError(Error):
    """A stream that the cluster has had is missing or empty."""


class JetStream:
    """Holds a cluster's streams, and what all their users on this node share."""

    def __init__(self, connection: NatsConnection, shard_count: int) -> None:
        self.connection = connection
        self.catalogue = Stream(connection, "catalogue")
        self.shards = [Stream(connection, f"shard-{number}") for number in range(shard_count)]
        self.snapshots = Stream(connection, "snapshots")
        self.space = Space(connection, self.snapshots)
        self._reading, self._writing = asyncio.Semaphore(_READS_AT_ONCE), asyncio.Semaphore()
        self.has_old_format = False
        """This says whether nodes of the first format could still join."""
        self._snapshots_created = ""
        self._doubt_since: float | None = None

    def turns_to_read(self, log: Stream) -> asyncio.Semaphore:
        """Return what bulk reads for this log take turns by, so that a slow link keeps some room.

        Every request waits for the catalogue, so that never queues behind the shards.
        """
        return asyncio.Semaphore() if log is self.catalogue else self._reading

    def turns_to_write(self, log: Stream) -> asyncio.Semaphore:
        """Return what this log's snapshots take turns by, so that few need room at once."""
        return asyncio.Semaphore() if log is self.catalogue else self._writing

    async def set_up(self, replace_missing: bool) -> None:
        """Make sure of every stream.

        The catalogue is created last. So once it exists, a stream that is missing has been lost,
        and only `replace_missing` makes a new one.
        """
        try:
            with suppress(_StreamLostError):  # One answer may be stale.
                return await self._set_up(replace_missing=False)
            await asyncio.sleep(REQUEST_SECONDS)
            await self._set_up(replace_missing)
        except ClusterUnavailableError as error:
            raise self._explain(error) from None

    async def keep_snapshots_stream(self) -> bool:
        """Create the snapshots' stream if it is missing. Return whether it is new to this node."""
        if info := await self.snapshots.info():
            known, self._snapshots_created = self._snapshots_created, info.created
            return known != info.created
        _logger.error("the stream %s is missing, and is made anew", self.snapshots.name)
        await self._create(self.snapshots, self.space.copies)
        return False

    async def shut_out_old_nodes(self) -> None:
        """Record the present format where a node that starts looks for it."""
        if info := await self.catalogue.info():
            metadata = info.config["metadata"] | {_FORMAT_KEY: str(FORMAT)}
            await self.catalogue.manage("UPDATE", info.config | {"metadata": metadata})
        self.has_old_format = False

    async def _set_up(self, replace_missing: bool) -> None:
        account = await self.connection.request_jetstream("$JS.API.INFO", b"")
        others = {each: await each.info() for each in (*self.shards, self.snapshots)}
        catalogue = await self.catalogue.info()
        used = [each.name for each, info in others.items() if info and info.last_sequence]
        if used and not (catalogue and catalogue.last_sequence):
            raise _StreamLostError(
                f"the stream {self.catalogue.name} is {'empty' if catalogue else 'missing'}, "
                f"though {used[0]} is in use: restore it, or start anew under another "
                "--cluster-name"
            )
        if catalogue is None:
            missing = [each for each, info in others.items() if info is None]
            self._check_limits(account, len(missing) + 1)
            await await_all(map(self._create, missing))
            await self._create(self.catalogue)
            catalogue = await self.catalogue.info()
        if catalogue is None:
            raise ClusterUnavailableError(f"the stream {self.catalogue.name} is not there yet")
        self._check_settings(catalogue)
        for stream, seen in {**others, self.catalogue: catalogue}.items():
            if (info := seen or await stream.info()) is None:
                if not replace_missing:
                    raise _StreamLostError(
                        f"the stream {stream.name} is missing, and its keys with it: restore it, "
                        "or start with --skip-damaged to go on without them"
                    )
                await self._create(stream)
            elif not info.config.get("allow_direct"):
                await stream.manage("UPDATE", info.config | {"allow_direct": True}, SLOW_SECONDS)

    def _check_settings(self, catalogue: StreamInfo) -> None:
        settings = catalogue.config.get("metadata", {})
        if settings.get(_FORMAT_KEY) not in ("1", str(FORMAT)):
            raise Error(f"the stream {self.catalogue.name} is of a later format: upgrade vsbbf")
        if (count := settings.get(_SHARDS_KEY)) != str(len(self.shards)):
            raise Error(
                f"the first node has fixed the number of shards: start with --shard-count {count}"
            )
        self.has_old_format = settings[_FORMAT_KEY] == "1"
        self.space.copies = catalogue.config["num_replicas"]

    def _check_limits(self, account: dict[str, Any], new_streams: int) -> None:
        """Refuse before any stream is made, since those of a failed start would be in the way."""
        limit = account["limits"]["max_streams"]
        if 0 < limit < account["streams"] + new_streams:
            raise self._too_many_streams(f" of {limit}")

    def _too_many_streams(self, limit: str = "") -> Error:
        return Error(
            f"a cluster with --shard-count {len(self.shards)} needs {len(self.shards) + 2} "
            f"streams, which the NATS account's max_streams{limit} has no room for: raise that, or "
            "lower --shard-count"
        )

    async def _create(self, stream: Stream, copies: int = COPIES) -> None:
        is_log = stream is not self.snapshots
        config = {
            "name": stream.name,
            "subjects": [stream.subject if is_log else f"{stream.subject}.>"],
            "republish": {"src": stream.subject, "dest": stream.live_subject} if is_log else None,
            "storage": "file",
            "num_replicas": copies,
            "allow_direct": True,
            "metadata": {_FORMAT_KEY: str(FORMAT), _SHARDS_KEY: str(len(self.shards))},
        }
        try:
            await stream.manage("CREATE", config, SLOW_SECONDS)
        except JetStreamError as error:
            if error.number == _NOT_CLUSTERED:
                await self._create(stream, copies=1)
            elif error.number != _NAME_IN_USE:
                raise

    def _explain(self, error: ClusterUnavailableError) -> Error:
        """Return the error to raise in place of this one, which is final if that has to be."""
        number = error.number if isinstance(error, JetStreamError) else None
        if number == _TOO_MANY_STREAMS:
            return self._too_many_streams()
        if number == _MAX_BYTES_REQUIRED:
            return Error(
                "the NATS account has max_bytes_required, and vsbbf's streams have no limit of "
                "their own: turn that off, and limit the account with max_file instead"
            )
        if number == _NO_STORAGE:
            return Error(
                "NATS has no room on disk for the cluster's streams: raise the account's max_file "
                "or the servers' max_file_store"
            )
        if number == _NO_PEERS:
            cause = (
                f"NATS has no {COPIES} servers that can each hold a copy of a stream ({error}): "
                f"run {COPIES} or more with JetStream, or one alone without a cluster block"
            )
        elif number in _NOT_ENABLED or str(error) == "nothing answers for $JS.API.INFO":
            cause = "JetStream is not enabled for this NATS server or account: turn it on"
        elif isinstance(error, JetStreamError) and error.is_our_mistake:
            cause = f"NATS does not accept the cluster's streams ({error})"
        else:
            self._doubt_since = None
            return ClusterUnavailableError(f"{error}. JetStream needs most of its servers up")
        self._doubt_since = self._doubt_since or steady_time()
        is_final = steady_time() - self._doubt_since > STARTING_SECONDS
        return Error(cause) if is_final else ClusterUnavailableError(cause)
