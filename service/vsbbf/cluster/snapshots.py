"""Stores a log's snapshots as named blobs in chunks, with a pointer to the latest set."""

import secrets
import sys
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from vsbbf.cluster.nats_connection import MESSAGE_BYTES
from vsbbf.cluster.streams import Stream
from vsbbf.errors import ClusterUnavailableError


class SnapshotPointer(NamedTuple):
    """Says where a snapshot is, and how much of the log it covers."""

    id: str = ""
    sequence: int = 0
    """This is the sequence of the last message that the snapshot covers."""
    time: float = 0
    first_chunk: int = 0
    revision: int = 0
    """This is the pointer's own sequence."""


class BlobWriter:
    """Writes the blobs of one snapshot, a chunk to each message."""

    def __init__(self, stream: Stream, log: str) -> None:
        self.id = secrets.token_hex(8)
        self.first_chunk = 0
        self._stream, self._tail = stream, f".chunk.{log}.{self.id}"

    async def write(self, name: str, pieces: Iterable[bytes]) -> None:
        rest = b""
        for piece in pieces:
            rest += piece
            while len(rest) >= MESSAGE_BYTES:
                await self._publish(name, rest[:MESSAGE_BYTES])
                rest = rest[MESSAGE_BYTES:]
        await self._publish(name, rest)  # a short chunk, even an empty one, is the last

    async def _publish(self, name: str, chunk: bytes) -> None:
        sequence = await self._stream.publish(chunk, f"{self._tail}.{name}")
        self.first_chunk = self.first_chunk or sequence


class BlobReader:
    """Reads one blob of a snapshot like a file."""

    def __init__(self, stream: Stream, subject: str, first_chunk: int) -> None:
        self._stream, self._subject, self._next = stream, subject, first_chunk
        self._buffer, self._has_more = bytearray(), True

    async def read(self, size: int = sys.maxsize) -> bytearray:
        while len(self._buffer) < size and self._has_more:
            chunk = await self._stream.get(seq=self._next, next_by_subj=self._subject)
            if chunk is None:
                raise ClusterUnavailableError(f"the snapshot {self._subject} is gone")
            self._buffer += chunk.data
            self._next, self._has_more = chunk.sequence + 1, len(chunk.data) == MESSAGE_BYTES
        data, self._buffer = self._buffer[:size], self._buffer[size:]
        return data


class Snapshots:
    """Finds, writes and purges the snapshots of one log."""

    def __init__(self, stream: Stream, log: Stream) -> None:
        self._stream, self._log_stream = stream, log
        self._pointer_tail = f".pointer.{log.part}"

    async def latest(self) -> SnapshotPointer:
        """Return the latest pointer.

        A stale one either still works, or leads to purged messages.
        """
        found = await self._stream.get(last_by_subj=self._stream.subject + self._pointer_tail)
        return (
            SnapshotPointer(*orjson.loads(found.data))._replace(revision=found.sequence)
            if found
            else SnapshotPointer()
        )

    def reader(self, pointer: SnapshotPointer, name: str) -> BlobReader:
        subject = f"{self._stream.subject}.chunk.{self._log_stream.part}.{pointer.id}.{name}"
        return BlobReader(self._stream, subject, pointer.first_chunk)

    def writer(self) -> BlobWriter:
        return BlobWriter(self._stream, self._log_stream.part)

    async def commit(
        self, blobs: BlobWriter, sequence: int, time: float, previous: SnapshotPointer
    ) -> None:
        """Make a snapshot the latest, unless another has been committed since `previous` was read.

        `previous` and the log after it are kept, for any node that is still reading them.
        """
        data = orjson.dumps([blobs.id, sequence, time, blobs.first_chunk])
        await self._stream.publish(data, self._pointer_tail, after=previous.revision)
        await self._log_stream.purge_before(previous.sequence + 1)
        await self._stream.purge_before(previous.first_chunk, f".chunk.{self._log_stream.part}.>")
        await self._stream.purge_before(previous.revision, self._pointer_tail)
