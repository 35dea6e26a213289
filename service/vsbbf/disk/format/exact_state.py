"""Encodes what an exact filter has in place of a snapshot: its plan, its count and its runs."""

import struct
from typing import NamedTuple

from vsbbf.disk.format.run_blocks import count_blocks
from vsbbf.filter.format.exact_file import FIELDS_BYTES, ExactHeader
from vsbbf.kernel.exact_layout import RUN_BLOCK_BYTES

_RUN = struct.Struct("<QQQQ")


class RunInfo(NamedTuple):
    """Describes one run's file."""

    number: int
    salt: int
    """This is random and goes into each checksum, so that no other file passes for this one."""
    entries: int
    removals: int
    """This many of the entries are tombstones."""

    @property
    def blocks(self) -> int:
        return count_blocks(self.entries)

    @property
    def size_bytes(self) -> int:
        return self.blocks * RUN_BLOCK_BYTES


class ExactState(NamedTuple):
    """Describes an exact filter as of one record. The header counts the keys as of then."""

    header: ExactHeader
    is_implicit: bool
    """An insert has created the filter, as SADD does, and so a removal may drop it."""
    runs: tuple[RunInfo, ...]
    """The oldest comes first. For a digest that several have, the newest decides."""

    def encode(self) -> bytes:
        runs = b"".join(_RUN.pack(*run) for run in self.runs)
        return self.header.encode_fields() + bytes([self.is_implicit]) + runs

    @classmethod
    def decode(cls, data: bytes) -> "ExactState":
        """Decode a state, or raise one of `payloads.MALFORMED`."""
        header = ExactHeader.decode_fields(data)
        runs = tuple(RunInfo(*values) for values in _RUN.iter_unpack(data[FIELDS_BYTES + 1 :]))
        if any(not (run.removals <= run.entries > 0 and run.number < 2**62) for run in runs):
            raise ValueError("it has an impossible run")
        return cls(header, bool(data[FIELDS_BYTES]), runs)
