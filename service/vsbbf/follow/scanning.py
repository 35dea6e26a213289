"""Reads the followed store's keys, and estimates beforehand how many they are."""

import re
from collections.abc import AsyncIterator
from typing import NamedTuple

from vsbbf.follow.connection import SourceConnection

_PAGE_KEYS = 1000
_SAMPLE_PAGES = 10


class KeyCounts(NamedTuple):
    """Says how many keys a store has."""

    all_keys: int
    our_keys: int
    """This estimates how many keys are under the prefix."""


async def estimate_key_counts(connection: SourceConnection, prefix: bytes) -> KeyCounts:
    total = await connection.call("DBSIZE")
    if not prefix:
        return KeyCounts(total, total)
    # SCAN goes by hash, so its first pages are a fair sample.
    cursor, seen, matching = b"0", 0, 0
    for _ in range(_SAMPLE_PAGES):
        cursor, keys = await connection.call("SCAN", cursor, "COUNT", _PAGE_KEYS)
        seen, matching = seen + len(keys), matching + sum(key.startswith(prefix) for key in keys)
        if cursor == b"0":
            return KeyCounts(total, matching)
    return KeyCounts(total, total * (matching + 1) // (seen + 1))


async def scan(
    connection: SourceConnection, prefix: bytes
) -> AsyncIterator[tuple[list[bytes], float]]:
    """Yield pages of the keys under the prefix, each with the share of the store passed so far."""
    pattern, cursor = re.sub(rb"[*?\[\]\\]", rb"\\\g<0>", prefix) + b"*", b"0"
    while True:
        cursor, keys = await connection.call("SCAN", cursor, "MATCH", pattern, "COUNT", _PAGE_KEYS)
        if cursor == b"0":
            yield keys, 1.0
            return
        # The cursor counts up with its bits reversed.
        yield keys, int(f"{int(cursor):064b}"[::-1], 2) / 2**64
