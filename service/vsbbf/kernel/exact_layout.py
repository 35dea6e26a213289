"""Lays out what the kernel needs to know of an exact filter. c/exact.h has the same numbers."""

from typing import NamedTuple

from vsbbf.kernel.buffers import Buffer

# A key's state is one byte. A lookup starts from the flags of the bits, so 0 is certainly absent.
UNKNOWN = 1
ADDED = 2
REMOVED = 3

RUN_BLOCK_BYTES = 1024
RUN_BLOCK_ENTRIES = 63
REMOVED_AT = 1008
"""Here a block has one bit for each entry, which is set if that is a tombstone."""
CHECKSUM_AT = 1016

# These are outcomes of a search.
SEARCHED = -1
NOT_CACHED = -2


class SearchedRun(NamedTuple):
    """Describes a run to `search_run`."""

    index_words: Buffer
    """This has the first word of every `stride`th block."""
    stride: int
    blocks: int
    salt: int
    has_removals: bool
