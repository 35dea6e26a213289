"""Encodes and scans the log's records, and tells a torn end from damage."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import BinaryIO, NamedTuple

from vsbbf.disk.format import bit_flips

MAX_PAYLOAD_BYTES = 1 << 20
MIN_REPLAY_COST_BYTES = 512
"""A small record takes as long to replay as this many bytes of a large one."""

_MAGIC = b"\xb7VL"
_FIELDS = struct.Struct("<3sBIIQQ")
_POSITION = struct.Struct("<QQQ")
_SYNCED_POSITION = struct.Struct("<QQ")
HEAD_BYTES = _FIELDS.size + 4
_SECTOR_BYTES = 512
_SEARCH_BYTES = 1 << 20


class RecordKind(IntEnum):
    """These are the kinds of record in the log. Their values are stored."""

    SYNCED = 0
    """Everything before this record was on disk before it was written."""
    NOOP = 1
    NEXT_SEGMENT = 2
    CREATED = 3
    """The filter starts empty here. A clear is logged as this too."""
    STORED = 4
    NAMED = 5
    METADATA = 6
    EXACT = 7
    """An exact filter begins, or has other runs from here on."""
    INSERTED = 16
    COUNTED = 17
    GREW = 18
    RENEWED = 19
    CLEARED = 20
    SHRUNK = 21
    REMOVED = 22


FIRST_CHANGE = RecordKind.INSERTED
"""From this kind on, a record changes only the content of its own filter."""


class WalRecord(NamedTuple):
    """This is one record of the write-ahead log."""

    kind: int
    number: int
    """Records, filters and snapshots draw their numbers from one rising sequence."""
    filter_id: int
    payload: bytes

    @property
    def size_bytes(self) -> int:
        return HEAD_BYTES + len(self.payload)

    @property
    def replay_cost(self) -> int:
        """Return what the record adds to a restart, in bytes. Checkpoints fall due by this."""
        return max(self.size_bytes, MIN_REPLAY_COST_BYTES)


SYNCED = WalRecord(RecordKind.SYNCED, 0, 0, b"")


class FlippedBit(NamedTuple):
    """The record at this offset has one flipped bit, and `scan` yields it next as it should be."""

    record: WalRecord


class BadBytes(NamedTuple):
    """Stands for bytes in a segment that are no record."""

    torn: bool
    """A torn end is what a crash left of writes that were never acknowledged.

    Nothing follows it.
    """
    filter_id: int | None = None
    """This is the only filter that can have lost something, if that is known."""
    number: int = 0


class SyncedPosition(NamedTuple):
    """The log is known to be on disk up to this offset in the segment with this serial."""

    serial: int = 0
    offset: int = 0


class Segment(NamedTuple):
    """Identifies a file of the log. A record's checksum covers its position, so it cannot move."""

    salt: int
    serial: int

    def encode(self, record: WalRecord, offset: int) -> bytes:
        """Return the head that goes before the record's payload."""
        kind, number, filter_id, payload = record
        fields = _FIELDS.pack(_MAGIC, kind, len(payload), zlib.crc32(payload), number, filter_id)
        return fields + self._checksum(fields, offset)

    def encode_all(self, records: Iterable[WalRecord], offset: int) -> Iterator[bytes]:
        """Yield the heads and payloads of records that lie back to back from this offset."""
        for record in records:
            yield self.encode(record, offset)
            yield record.payload
            offset += record.size_bytes

    def encode_synced_position(self, offset: int) -> bytes:
        """Encode the note that this segment is on disk up to this offset."""
        fields = _SYNCED_POSITION.pack(self.serial, offset)
        return fields + self._replace(serial=0)._checksum(fields, 0)

    def decode_synced_position(self, data: bytes) -> SyncedPosition:
        """Decode how far the log is on disk. If the data is damaged, the position is all zeros."""
        serial, offset = _SYNCED_POSITION.unpack_from(data.ljust(_SYNCED_POSITION.size))
        intact = data == self._replace(serial=serial).encode_synced_position(offset)
        return SyncedPosition(serial, offset) if intact else SyncedPosition()

    def scan(self, file: BinaryIO) -> Iterator[tuple[int, WalRecord | FlippedBit | BadBytes]]:
        """Yield every record and every stretch of bad bytes, each with its offset."""
        offset, end = 0, file.seek(0, 2)
        while offset < end:
            record, intact = self.read(file, offset)
            if not intact and (repaired := self._repair(file, offset)):
                yield offset, FlippedBit(repaired)
                record, intact = repaired, True
            if record and intact:
                yield offset, record
                offset += record.size_bytes
                continue
            resume = self._find(file, offset + 1, end)
            if self._is_torn(file, offset, resume, end):
                yield offset, BadBytes(torn=True)
                return
            if record and record.kind >= FIRST_CHANGE:
                yield offset, BadBytes(False, record.filter_id, record.number)
                offset += record.size_bytes
            else:
                yield offset, BadBytes(torn=False)
                offset = resume

    def read(self, file: BinaryIO, offset: int) -> tuple[WalRecord | None, bool]:
        """Return the record if its head is intact, and whether its payload is too."""
        record, checksum = self._read_unchecked(file, offset)
        return record, record is not None and zlib.crc32(record.payload) == checksum

    def salted_like(self, head: bytes) -> "Segment":
        """Work out the salt from the segment's first head, for when there is no manifest."""
        positioned = _POSITION.pack(0, self.serial, 0) + head[:-4]
        salt = bit_flips.solve_first_word(positioned, int.from_bytes(head[-4:], "little"))
        return self._replace(salt=salt)

    def _checksum(self, fields: bytes, offset: int) -> bytes:
        return zlib.crc32(_POSITION.pack(*self, offset) + fields).to_bytes(4, "little")

    def _read_unchecked(self, file: BinaryIO, offset: int) -> tuple[WalRecord | None, int | None]:
        """Return the record if its head is intact, and its payload's checksum if that is whole."""
        file.seek(offset)
        head = file.read(HEAD_BYTES)
        if len(head) < HEAD_BYTES or head[-4:] != self._checksum(head[:-4], offset):
            return None, None
        return _read_payload(file, head)

    def _repair(self, file: BinaryIO, offset: int) -> WalRecord | None:
        """Return the record, if one bit has flipped where it would otherwise cost every filter.

        A change to one filter is not repaired. Its payload can be so long that worse damage would
        now and then pass for a single bit, and keys would silently be absent.
        """
        record, checksum = self._read_unchecked(file, offset)
        if record:
            if checksum is None or record.kind >= FIRST_CHANGE:
                return None
            payload = bit_flips.repair(record.payload, checksum)
            return None if payload is None else record._replace(payload=payload)
        file.seek(offset)
        head, position = file.read(HEAD_BYTES), _POSITION.pack(*self, offset)
        positioned = bit_flips.repair(position + head[:-4], int.from_bytes(head[-4:], "little"))
        if len(head) < HEAD_BYTES or not positioned or not positioned.startswith(position):
            return None
        record, checksum = _read_payload(file, positioned[len(position) :])
        return record if record and zlib.crc32(record.payload) == checksum else None

    def _find(self, file: BinaryIO, offset: int, end: int) -> int:
        """Return the offset of the next intact record, or `end`."""
        for start in range(offset, end, _SEARCH_BYTES):
            file.seek(start)
            window, at = file.read(_SEARCH_BYTES + len(_MAGIC) - 1), -1
            while (at := window.find(_MAGIC, at + 1)) >= 0:
                _, is_intact = self.read(file, start + at)
                if is_intact:
                    return start + at
        return end

    def _is_torn(self, file: BinaryIO, offset: int, resume: int, end: int) -> bool:
        if resume == end:
            # No crash flips one bit, so that record was written whole and may be acknowledged.
            record, checksum = self._read_unchecked(file, offset)
            if record is None or checksum is None:
                return True
            return bit_flips.find_flipped_bit(record.payload, checksum) is None
        # A power cut may keep later writes and lose earlier ones, whose sectors then read as
        # zeros. But not if they had been synced.
        if not _has_blank_sector(file, offset, resume):
            return False
        while resume < end:
            record, intact = self.read(file, resume)
            if not (record and intact):
                resume = self._find(file, resume + 1, end)
            elif record.kind == RecordKind.SYNCED:
                return False
            else:
                resume += record.size_bytes
        return True


def _read_payload(file: BinaryIO, head: bytes) -> tuple[WalRecord | None, int | None]:
    magic, kind, size, checksum, number, filter_id = _FIELDS.unpack_from(head)
    if magic != _MAGIC or size > MAX_PAYLOAD_BYTES:
        return None, None
    payload = file.read(size)
    return WalRecord(kind, number, filter_id, payload), checksum if len(payload) == size else None


def _has_blank_sector(file: BinaryIO, start: int, stop: int) -> bool:
    file.seek(start)
    edges = range(start - start % _SECTOR_BYTES + _SECTOR_BYTES, stop + 1, _SECTOR_BYTES)
    return any(not file.read(edge - file.tell()).strip(b"\0") for edge in edges)
