"""Stores a log's snapshots as blobs in chunks, with a pointer to the latest snapshot.

A snapshot is a root blob and the blobs that this names, some of which earlier snapshots wrote. The
pointer is set by compare-and-swap, and a new blob's id holds the revision of the pointer that it is
to replace. So once the pointer has moved on, a blob of an earlier revision that the pointer does
not lead to can never come into use, and any node may purge it.
"""

import asyncio
import secrets
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple, TypeAlias

import orjson

from vsbbf.cluster.jetstream.connection import MESSAGE_BYTES, REQUEST_SECONDS
from vsbbf.cluster.jetstream.setup import JetStream
from vsbbf.cluster.jetstream.streams import StoredMessage, Stream
from vsbbf.cluster.replication.feed import LONGEST_READ_SECONDS
from vsbbf.cluster.replication.position import DataMissingError, Position
from vsbbf.errors import ClusterUnavailableError

_RETRY_SECONDS = 0.25
_READ_ATTEMPTS = 20
_FIELDS_IN_FORMAT_1 = 4

ChunkCounts: TypeAlias = dict[str, int]
"""This maps the keys of blobs to their numbers of chunks."""


class Blob(NamedTuple):
    """Says where a run of bytes is stored."""

    id: str
    name: str
    first_chunk: int
    """No chunk of the blob has a lower sequence than this."""

    @property
    def key(self) -> str:
        return f"{self.id}.{self.name}"


class Pointer(NamedTuple):
    """Says where a snapshot's root blob is, and how much of the log the snapshot covers."""

    id: str = ""
    """This is the root blob's id, or empty if there is no snapshot."""
    sequence: int = 0
    time: float = 0
    first_chunk: int = 0
    epoch: int = 0
    """This counts how often the log had been lost and begun anew."""
    facts: Any = None
    """The replica keeps here what changes too often to be worth a new root blob."""
    revision: int = 0
    """This is the pointer's own sequence. It and the next field are not stored."""
    has_present_format: bool = False

    @property
    def position(self) -> Position:
        return Position(self.sequence, self.time)

    def root(self, name: str) -> Blob:
        return Blob(self.id, name, self.first_chunk)


class Snapshots:
    """Finds, writes and purges the snapshots of one log."""

    def __init__(self, jetstream: JetStream, log: Stream) -> None:
        self.read_bytes = 0
        """This counts what has been fetched, for reports of progress."""
        self._stream, self._space = jetstream.snapshots, jetstream.space
        self._reading = jetstream.turns_to_read(log)
        self._pointer_tail, self._chunk_prefix = f".pointer.{log.part}", f".chunk.{log.part}."
        self._read_seconds = 2 * REQUEST_SECONDS

    async def latest(self) -> Pointer:
        """Return the latest pointer. A stale one either still works, or leads to purged data."""
        found = await self._stream.get(last_by_subj=self._stream.subject + self._pointer_tail)
        if not found:
            return Pointer()
        fields = orjson.loads(found.data)
        is_present_format = len(fields) > _FIELDS_IN_FORMAT_1
        return Pointer(*fields)._replace(
            revision=found.sequence, has_present_format=is_present_format
        )

    async def commit(self, pointer: Pointer, base: Pointer) -> Pointer:
        """Set the pointer, unless it has been set since `base` was read."""
        data = orjson.dumps(list(pointer[:-2]))
        revision = await self._space.write_essential(
            self._stream, data, self._pointer_tail, after=base.revision
        )
        return pointer._replace(revision=revision, has_present_format=True)

    def new_id(self, base: Pointer) -> str:
        return f"{base.revision}-{secrets.token_hex(8)}"

    async def write(self, blob_id: str, name: str, pieces: Iterable[bytes]) -> Blob:
        tail, rest, sequences = f"{self._chunk_prefix}{blob_id}.{name}", b"", []
        for piece in pieces:
            rest += piece
            while len(rest) >= MESSAGE_BYTES:
                sequences.append(await self._space.write_snapshot(rest[:MESSAGE_BYTES], tail))
                rest = rest[MESSAGE_BYTES:]
        # A short chunk, even an empty one, is the last.
        sequences.append(await self._space.write_snapshot(rest, tail))
        return Blob(blob_id, name, sequences[0])

    def open(self, blob: Blob) -> "BlobReader":
        return BlobReader(self, blob)

    async def read_chunks(self, blob: Blob, first: int) -> list[StoredMessage]:
        """Return a blob's next chunks. A failed read is repeated, and given more time."""
        tail, attempts = self._chunk_prefix + blob.key, 0
        while True:
            try:
                async with self._reading:
                    chunks = await self._stream.read(first, self._read_seconds, tail)
                # The server that answered may be behind, so the leader has the last word.
                if not chunks:
                    query = {"seq": first, "next_by_subj": self._stream.subject + tail}
                    chunks = list(filter(None, [await self._stream.get(**query)]))
                break
            except ClusterUnavailableError:
                self._read_seconds = min(2 * self._read_seconds, LONGEST_READ_SECONDS)
                if (attempts := attempts + 1) == _READ_ATTEMPTS:
                    raise
                await asyncio.sleep(_RETRY_SECONDS * attempts)
        if not chunks:
            raise DataMissingError(f"a part of its snapshot is missing ({blob.key})")
        self._read_seconds = max(0.9 * self._read_seconds, 2 * REQUEST_SECONDS)
        self.read_bytes += sum(len(each.data) for each in chunks)
        return chunks

    async def stored_blobs(self) -> ChunkCounts:
        """Return every blob that has chunks, whether it is whole or not."""
        return await self._stream.count_by_tail(self._chunk_prefix)

    async def purge_unused(
        self, pointer: Pointer, stored: ChunkCounts, used: Collection[str]
    ) -> bool:
        """Purge what can never come into use. Return whether a writer may have left anything else.

        `used` must have every key that the pointer leads to and that a reader may want.
        """
        keys_by_id, has_unfinished = defaultdict(list), False
        for key in stored:
            keys_by_id[key.partition(".")[0]].append(key)
        for blob_id, keys in keys_by_id.items():
            unused = [key for key in keys if key not in used]
            if _base_revision(blob_id) >= pointer.revision:
                has_unfinished = True
            elif len(unused) == len(keys):
                await self.purge_blobs(blob_id)
            else:
                for key in unused:
                    await self._stream.purge(self._chunk_prefix + key)
        return has_unfinished

    async def purge_blobs(self, blob_id: str) -> None:
        await self._stream.purge(f"{self._chunk_prefix}{blob_id}.>")

    async def purge_pointers_before(self, pointer: Pointer) -> None:
        await self._stream.purge(self._pointer_tail, before=pointer.revision)


class BlobReader:
    """Reads one blob like a file."""

    def __init__(self, snapshots: Snapshots, blob: Blob) -> None:
        self._snapshots, self._blob, self._next = snapshots, blob, blob.first_chunk
        self._buffer, self._has_more = bytearray(), True

    async def read(self, size: int = sys.maxsize) -> bytearray:
        while len(self._buffer) < size and self._has_more:
            for chunk in await self._snapshots.read_chunks(self._blob, self._next):
                self._buffer += chunk.data
                self._next, self._has_more = chunk.sequence + 1, len(chunk.data) == MESSAGE_BYTES
        data = self._buffer[:size]
        del self._buffer[:size]
        return data


def _base_revision(blob_id: str) -> int:
    """Return the revision in a blob's id. An id of the first format has none, and is older."""
    revision, dash, _ = blob_id.partition("-")
    return int(revision) if dash else 0
