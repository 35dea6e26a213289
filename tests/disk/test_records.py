"""Torn ends and damage in a segment, byte by byte."""

from io import BytesIO
from itertools import combinations

import pytest

from vsbbf.disk.format.bit_flips import flip
from vsbbf.disk.format.records import (
    HEAD_BYTES,
    SYNCED,
    BadBytes,
    FlippedBit,
    RecordKind,
    Segment,
    WalRecord,
)

SEGMENT = Segment(salt=7, serial=1)
NAMED = WalRecord(RecordKind.NAMED, 11, 0, b"some names")
SHORT = WalRecord(RecordKind.INSERTED, 11, 9, bytes(range(18)))
FIRST, SECOND, THIRD = (
    WalRecord(RecordKind.INSERTED, n, 9, bytes([n]) * 1202) for n in (10, 11, 12)
)
SIZE = HEAD_BYTES + len(FIRST.payload)


def encode(*records):
    data = bytearray()
    for record in records:
        data += SEGMENT.encode(record, len(data)) + record.payload
    return data


def scan(data, segment=SEGMENT):
    return [found for _, found in segment.scan(BytesIO(data))]


def test_the_layout_is_pinned():
    assert (
        encode(WalRecord(RecordKind.RENEWED, 2, 3, b"12345678")).hex()
        == "b7564c1308000000afdae09a02000000000000000300000000000000cb13bffc3132333435363738"
    )


def test_an_end_cut_anywhere_is_torn():
    data = encode(FIRST, SYNCED, SECOND)
    for size in range(SIZE + HEAD_BYTES + 1, len(data)):
        assert scan(data[:size]) == [FIRST, SYNCED, BadBytes(torn=True)]


@pytest.mark.parametrize("after", [SYNCED, THIRD], ids=["synced", "unsynced"])
def test_any_changed_byte_before_the_end_is_damage(after):
    for at in range(SIZE, 2 * SIZE):
        data = encode(FIRST, SECOND, after)
        data[at] ^= 0x11
        owner = (9, 11) if at >= SIZE + HEAD_BYTES else ()
        assert scan(data) == [FIRST, BadBytes(False, *owner), after]


@pytest.mark.parametrize("after", [[], [THIRD]], ids=["last", "followed"])
@pytest.mark.parametrize("record", [SYNCED, NAMED, SHORT], ids=["marker", "names", "insert"])
def test_one_flipped_bit_is_repaired_or_costs_its_own_filter(record, after):
    for bit in range(8 * record.size_bytes):
        found = scan(flip(encode(FIRST, record, *after), 8 * SIZE + bit))
        is_in_keys = record is SHORT and bit >= 8 * HEAD_BYTES
        expected = [BadBytes(False, 9, 11)] if is_in_keys else [FlippedBit(record), record]
        assert found == [FIRST, *expected, *after]


def test_two_flipped_bits_are_never_taken_for_one():
    data = encode(NAMED, THIRD)
    for one, other in combinations(range(0, 8 * NAMED.size_bytes, 3), 2):
        assert scan(flip(flip(data, one), other)) == [BadBytes(torn=False), THIRD]


def test_a_salt_that_reads_the_log_can_be_found_from_its_first_head():
    segment = Segment(salt=0xABCDEF012345, serial=3)
    data = b"".join(segment.encode_all([FIRST, SYNCED, SECOND], 0))
    assert scan(data, Segment(0, 3).salted_like(data[:HEAD_BYTES])) == [FIRST, SYNCED, SECOND]


def test_a_blank_sector_is_torn_only_if_it_was_never_synced():
    for last, torn in (([], True), ([SYNCED], False)):
        data = encode(FIRST, SECOND, THIRD, *last)
        data[1536:2048] = bytes(512)
        assert scan(data)[1].torn == torn


def test_a_record_is_valid_only_in_its_own_place():
    data = encode(FIRST, SECOND)
    assert scan(data[SIZE:]) == [BadBytes(torn=True)]
    assert scan(data, Segment(7, 2)) == scan(data, Segment(8, 1)) == [BadBytes(torn=True)]


def test_a_record_inside_a_users_digests_is_not_taken_for_one():
    inner = Segment(0, 1).encode(SYNCED, HEAD_BYTES + 2)
    data = encode(WalRecord(RecordKind.INSERTED, 1, 1, b"\0\0" + inner + bytes(16)))
    assert scan(data[:-1]) == [BadBytes(torn=True)]
