"""Reading the store's keys, and guessing beforehand how many they are."""

import re
from collections.abc import AsyncIterator
from typing import NamedTuple

from vsbbf.follow.connection import Link

_PAGE_KEYS = 1000
_SAMPLE_PAGES = 10


class Census(NamedTuple):
    all_keys: int
    our_keys: int
    """Those under the prefix, estimated."""


async def take_census(link: Link, prefix: bytes) -> Census:
    total = await link.call("DBSIZE")
    if not prefix:
        return Census(total, total)
    # SCAN goes by hash, so its first pages are a fair sample.
    cursor, seen, matching = b"0", 0, 0
    for _ in range(_SAMPLE_PAGES):
        cursor, keys = await link.call("SCAN", cursor, "COUNT", _PAGE_KEYS)
        seen, matching = seen + len(keys), matching + sum(key.startswith(prefix) for key in keys)
        if cursor == b"0":
            return Census(total, matching)
    return Census(total, total * (matching + 1) // (seen + 1))


async def scan(link: Link, prefix: bytes) -> AsyncIterator[tuple[list[bytes], float]]:
    """Pages of the keys under the prefix, each with the share of the store that has been passed."""
    pattern, cursor = re.sub(rb"[*?\[\]\\]", rb"\\\g<0>", prefix) + b"*", b"0"
    while True:
        cursor, keys = await link.call("SCAN", cursor, "MATCH", pattern, "COUNT", _PAGE_KEYS)
        if cursor == b"0":
            yield keys, 1.0
            return
        # The cursor counts up with its bits reversed.
        yield keys, int(f"{int(cursor):064b}"[::-1], 2) / 2**64
