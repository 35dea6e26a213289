"""Streams an exact filter's file from a snapshot of its keys."""

from collections.abc import AsyncIterator

from vsbbf.disk.exact.digest_set import KeySnapshot
from vsbbf.disk.exact.storage import FilterThreads
from vsbbf.filter.format.exact_file import ExactHeader, encode_file


class ExactExport:
    """Yields the file. No later change of the filter breaks it off, not even a drop."""

    def __init__(self, header: ExactHeader, snapshot: KeySnapshot, threads: FilterThreads) -> None:
        header = header._replace(keys=snapshot.keys)
        self.size_bytes = header.file_bytes
        self._chunks = encode_file(header, (each.digests.tobytes() for each in snapshot.stream()))
        self._threads = threads

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while chunk := await self._threads.run(next, self._chunks, b""):
            yield chunk
