"""Appends records to the log's files. This blocks on the disk."""

import errno
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from vsbbf.disk.directory import CACHE_BYTES, Directory, SyncError, uncache
from vsbbf.disk.format.records import SYNCED, RecordKind, Segment, WalRecord
from vsbbf.disk.space_reserve import free_bytes
from vsbbf.filesystem import sync_file, sync_path

_NEXT_SEGMENT = WalRecord(RecordKind.NEXT_SEGMENT, 0, 0, b"")
_FREE_SPACE_SHARE = 8


class WalWriter:
    """Owns the open segment, and begins the next when it is full. Only the log's thread uses it."""

    def __init__(
        self, directory: Directory, segment: Segment, end: int, reserve_bytes: int
    ) -> None:
        """Open a segment at `end`, with everything before that on disk and nothing after it."""
        self.segment = segment
        self._directory = directory
        self._reserve_bytes = reserve_bytes
        self.max_segment_bytes = self._segment_limit()
        self._file = self._open(segment.serial)
        self._status = self.path.stat()
        self._end = self._uncached = end
        os.ftruncate(self._file, end)
        sync_file(self._file)
        self._synced_file = os.open(directory.synced_path, os.O_WRONLY | os.O_CREAT, 0o666)

    @property
    def path(self) -> Path:
        return self._directory.segment_path(self.segment.serial)

    def append(self, records: Sequence[WalRecord], sync: bool) -> None:
        """Write all the records or, after an OSError, none. Only the last may end the segment."""
        if records and records[-1].kind == RecordKind.NEXT_SEGMENT:
            self._end_segment(records)
            return
        size_bytes = sum(record.size_bytes for record in records)
        if self._end and size_bytes and self._end + size_bytes > self.max_segment_bytes:
            self._end_segment([_NEXT_SEGMENT])
        self._write(records)
        if sync:
            self._sync()
            try:
                os.pwrite(self._synced_file, self.segment.encode_synced_position(self._end), 0)
                self._write([SYNCED])
            except SyncError:
                raise
            except OSError:
                pass  # the records are safe without these two

    def close(self) -> None:
        for file in (self._file, self._synced_file):
            with suppress(OSError):
                os.close(file)

    def _segment_limit(self) -> int:
        """Return a segment's size, which shrinks as the disk fills so that one can be compacted."""
        return max(self._reserve_bytes // 2, free_bytes(self._directory.path) // _FREE_SPACE_SHARE)

    def _end_segment(self, records: Sequence[WalRecord]) -> None:
        self.max_segment_bytes = self._segment_limit()
        following = self._open(self.segment.serial + 1)
        try:
            status = self._directory.segment_path(self.segment.serial + 1).stat()
            self._write(records)
            self._sync()
        except OSError:
            os.close(following)
            raise
        self.segment = self.segment._replace(serial=self.segment.serial + 1)
        ended, self._file = self._file, following
        self._status, self._end, self._uncached = status, 0, 0
        with suppress(OSError):
            os.close(ended)

    def _open(self, serial: int) -> int:
        file = os.open(self._directory.segment_path(serial), os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            sync_path(self._directory.log_path)
        except OSError:
            os.close(file)
            raise
        return file

    def _write(self, records: Sequence[WalRecord]) -> None:
        try:
            data = memoryview(b"".join(self.segment.encode_all(records, self._end)))
        except MemoryError:  # nothing is written yet, so it can be tried again like any failure
            raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)) from None
        end = self._end + len(data)
        try:
            while data:
                data = data[os.pwrite(self._file, data, end - len(data)) :]
        except OSError:
            try:
                os.ftruncate(self._file, self._end)
            except OSError as error:
                raise SyncError(error.errno, error.strerror) from None
            self._sync()
            raise
        self._end = end

    def _sync(self) -> None:
        try:
            sync_file(self._file, data_only=True)
        except OSError as error:
            raise SyncError(error.errno, error.strerror) from None
        if not self._is_in_place():
            raise SyncError(errno.ESTALE, "it has been moved, replaced or deleted")
        if self._end - self._uncached >= CACHE_BYTES:
            uncache(self._file)
            self._uncached = self._end

    def _is_in_place(self) -> bool:
        """Return whether a restart would find the open file.

        Writes succeed even if it would not.
        """
        try:
            return os.path.samestat(self._status, os.stat(self.path))
        except OSError:
            return False
