"""Reads a snapshot that fails its checks, in such a way that no key in it is reported absent."""

import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from vsbbf.disk.format import bit_flips
from vsbbf.errors import InvalidFileError
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import (
    CHECKSUM,
    PREAMBLE,
    checksum_seed,
    decode_header,
    filter_charge,
    header_size,
)
from vsbbf.filter.format.stream import add_layers
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.steps import finish


class SalvagedSnapshot(NamedTuple):
    """Holds what could be read of a snapshot."""

    core: Core
    filled_bytes: int
    """This many bytes were damaged or missing, and are now all ones."""
    unchecked_bytes: int
    """This many bytes are taken as they are, since the file ends before their checksums."""

    @property
    def is_intact(self) -> bool:
        return not (self.filled_bytes or self.unchecked_bytes)


def read_damaged_snapshot(path: Path, checksum: int | None, budget: Budget) -> SalvagedSnapshot:
    """Read a snapshot. Raise InvalidFileError if its header is lost, or it is another file."""
    with path.open("rb") as file:
        data = _read_header(file)
        header, seed = decode_header(data), checksum_seed(data)
        budget.require(filter_charge(header.layer_plans))
        add_layers(core := Core(header.plan, budget, steady_time), header, None)
        file.seek(len(data) + sum(layer.shape.size_bits // 8 for layer in core.layers))
        slices = [(layer, *each) for layer in core.layers for each in layer.slices()]
        checksums = file.read(len(slices) * CHECKSUM.size)
        file.seek(len(data))
        filled_bytes = unchecked_bytes = 0
        for index, (layer, block, start, stop) in enumerate(slices):
            chunk = file.read(size_bytes := (stop - start) * 8)
            stored = checksums[index * CHECKSUM.size : (index + 1) * CHECKSUM.size]
            if len(chunk) == size_bytes and len(stored) < CHECKSUM.size:
                unchecked_bytes += size_bytes
            elif stored != CHECKSUM.pack(zlib.crc32(chunk, seed)):
                chunk, filled_bytes = b"\xff" * size_bytes, filled_bytes + size_bytes
            layer.absorb(block, start, np.frombuffer(chunk, np.uint64))
    snapshot = SalvagedSnapshot(core, filled_bytes, unchecked_bytes)
    if snapshot.is_intact and checksum not in (None, zlib.crc32(checksums)):
        finish(core.release())
        raise InvalidFileError("it is not the file that was written under this name")
    return snapshot


def _read_header(file: BinaryIO) -> bytes:
    """Return the header, repaired if one bit has flipped. That bit may be in its size."""
    preamble = file.read(PREAMBLE.size).ljust(PREAMBLE.size)
    flipped = (bit_flips.flip(preamble, bit) for bit in range(8 * PREAMBLE.size))
    for candidate in (preamble, *flipped):
        try:
            size_bytes = header_size(candidate)
        except InvalidFileError:
            continue
        file.seek(PREAMBLE.size)
        data = candidate + file.read(size_bytes - PREAMBLE.size)
        stored = int.from_bytes(data[-CHECKSUM.size :], "little")
        if checked := bit_flips.repair(data[: -CHECKSUM.size], stored):
            return checked + CHECKSUM.pack(zlib.crc32(checked))
    raise InvalidFileError("the file's header is damaged")
