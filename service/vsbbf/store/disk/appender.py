"""Appending records to the log's files. Blocks on the disk."""

import errno
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from vsbbf.filter.disk import sync_path
from vsbbf.store.disk.directory import CACHE_BYTES, Directory, SyncError, uncache
from vsbbf.store.disk.records import Kind, Record, Segment

_SYNCED = Record(Kind.SYNCED, 0, 0, b"")


class Appender:
    def __init__(self, directory: Directory, segment: Segment, end: int) -> None:
        """Go on at `end`, with everything before it on disk and nothing after it."""
        self.segment = segment
        self._directory = directory
        self._file = self._open(segment.serial)
        self._status = self.path.stat()
        self._end = self._uncached = end
        os.ftruncate(self._file, end)
        os.fsync(self._file)
        self._mark = os.open(directory.mark_path, os.O_WRONLY | os.O_CREAT, 0o666)

    @property
    def path(self) -> Path:
        return self._directory.segment_path(self.segment.serial)

    def append(self, records: Sequence[Record], sync: bool) -> None:
        """All of them or, after an OSError, none. Only the last may end the segment."""
        if not records or records[-1].kind != Kind.NEXT_SEGMENT:
            self._write(records)
            if sync:
                self._sync()
                try:
                    os.pwrite(self._mark, self.segment.encode_mark(self._end), 0)
                    self._write([_SYNCED])
                except SyncError:
                    raise
                except OSError:
                    pass  # the records are safe without these two
            return
        following = self._open(self.segment.serial + 1)
        try:
            status = self._directory.segment_path(self.segment.serial + 1).stat()
            self._write(records)
            self._sync()
        except OSError:
            os.close(following)
            raise
        with suppress(OSError):
            os.close(self._file)
        self.segment = self.segment._replace(serial=self.segment.serial + 1)
        self._file, self._status, self._end, self._uncached = following, status, 0, 0

    def close(self) -> None:
        for file in (self._file, self._mark):
            with suppress(OSError):
                os.close(file)

    def _open(self, serial: int) -> int:
        file = os.open(self._directory.segment_path(serial), os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            sync_path(self._directory.log_path)
        except OSError:
            os.close(file)
            raise
        return file

    def _write(self, records: Sequence[Record]) -> None:
        parts: list[bytes] = []
        offset = self._end
        for record in records:
            parts += self.segment.encode(record, offset), record.payload
            offset += len(parts[-2]) + len(parts[-1])
        data = memoryview(b"".join(parts))
        try:
            while data:
                data = data[os.pwrite(self._file, data, offset - len(data)) :]
        except OSError:
            try:
                os.ftruncate(self._file, self._end)
            except OSError as error:
                raise SyncError(error.errno, error.strerror) from None
            self._sync()
            raise
        self._end = offset

    def _sync(self) -> None:
        try:
            getattr(os, "fdatasync", os.fsync)(self._file)
        except OSError as error:
            raise SyncError(error.errno, error.strerror) from None
        if not self._is_in_place():
            raise SyncError(errno.ESTALE, "it has been moved, replaced or deleted")
        if self._end - self._uncached >= CACHE_BYTES:
            uncache(self._file)
            self._uncached = self._end

    def _is_in_place(self) -> bool:
        """Writes to an open file go on succeeding when a restart could no longer find it."""
        try:
            return os.path.samestat(self._status, os.stat(self.path))
        except OSError:
            return False
