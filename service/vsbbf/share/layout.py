"""Defines what the server and its readers agree on. docs/shared-memory.md describes it."""

from dataclasses import dataclass

VERSION = 1
EXACT_VERSION = 2
"""An exact filter's layout has this version. Only the server can say that a key is present."""
MAGIC = b"VSBBFSHM"

# The control file is an array of 64-bit words. The magic is the first.
LEASE_WORD = 1
FIRST_SLOT_WORD = 8
SLOT_WORDS = 2
"""A slot holds a sequence number, and then a deadline."""

LEASE_SECONDS = 0.25
"""Readers trust the bits for this long after the server was last seen to run.

Every server waits this long as it starts, so a later version must never make it longer.
"""
CLOCK_ERROR_SECONDS = 0.02
"""A reader's clock may be behind by this much. A coarse clock ticks every 10 ms at the slowest."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SharedLayer:
    """A layer's bits are the first `size_bytes` of `file`. `table`, in base64, says where a key
    probes them.
    """

    file: str
    size_bytes: int
    table: str


@dataclass(frozen=True, slots=True, kw_only=True)
class SharedLayout:
    """Where a filter lies in --share-dir. It holds while word `slot_word` of `control_file` is
    `sequence`, and neither the word after that nor the lease is a time in the past.
    """

    version: int
    control_file: str
    slot_word: int
    sequence: int
    clock_microseconds: int
    doubt: str | None
    doubt_if_complete: str | None
    prefix: str
    store_id: str | None
    layers: list[SharedLayer]
