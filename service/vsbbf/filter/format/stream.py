"""Writes and reads the filter file as a stream of bytes, without doing any I/O."""

from __future__ import annotations

import zlib
from collections.abc import AsyncIterator, Callable, Generator, Iterator
from contextlib import closing
from typing import TypeAlias

import numpy as np

from vsbbf.errors import FilterChangedError, InvalidFileError
from vsbbf.filter.core import Core
from vsbbf.filter.format import exact_file
from vsbbf.filter.format.header import (
    CHECKSUM,
    PREAMBLE,
    Header,
    checksum_seed,
    decode_header,
    encode_header,
    filter_charge,
    header_of,
    header_size,
    is_exact,
)
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing.plan import LayerPlan
from vsbbf.kernel.buffers import Bytes
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.steps import SLICE_BYTES, Stepper, Steps, finish

FileReader: TypeAlias = Generator[int, Bytes, Core]
"""A reader yields how many bytes it wants and is sent them. It gets fewer only at the end."""


class Checksums:
    """Works out the checksums that end a file, from its chunks of bits as they pass."""

    def __init__(self, header: bytes) -> None:
        self._seed, self._first_offset = checksum_seed(header), len(header)
        self._chunks: list[tuple[int, int]] = []

    @property
    def size_bytes(self) -> int:
        return len(self._chunks) * CHECKSUM.size

    def add(self, chunk: Bytes) -> None:
        self._chunks.append((len(chunk), zlib.crc32(chunk, self._seed)))

    def encode(self) -> bytes:
        return b"".join(CHECKSUM.pack(checksum) for _, checksum in self._chunks)

    def compare(self, stored: Bytes) -> None:
        """Raise unless these are the checksums that the file has."""
        offset, pairs = (
            self._first_offset,
            zip(self._chunks, CHECKSUM.iter_unpack(stored), strict=True),
        )
        for (size, actual), (checksum,) in pairs:
            if actual != checksum:
                raise InvalidFileError(
                    f"the file is damaged: the {size:,} bytes at offset {offset:,} fail their "
                    "checksum. Get an intact copy"
                )
            offset += size


class Export:
    """Yields a filter's file from its live bits, with every key that was in when this was made.

    Inserts, growth and expiry may go on between chunks.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self._removals = core.removals
        self._header = encode_header(header_of(core))
        self._layers = core.layers
        self.size_bytes = file_size(len(self._header), [layer.plan for layer in self._layers])

    def __iter__(self) -> Iterator[bytes]:
        yield self._header
        checksums = Checksums(self._header)
        for layer in self._layers:
            for block, start, stop in layer.slices():
                self._check_unchanged()
                chunk = layer.words(block)[start:stop].tobytes()
                checksums.add(chunk)
                yield chunk
        self._check_unchanged()
        yield checksums.encode()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for chunk in self:
            yield chunk

    def _check_unchanged(self) -> None:
        if self._core.removals != self._removals:
            raise FilterChangedError(
                "the filter was cleared, shrunk or dropped during its export: export it again"
            )


def read_filter(
    size_bytes: int | None,
    budget: Budget,
    clock: Clock,
    mapped: memoryview | None = None,
    may_go_on: bool = False,
) -> FileReader:
    """Build a filter from its file, of `size_bytes` if that is known.

    With `mapped`, the whole file, the filter is a read-only view of that and takes no budget for
    its bits. Otherwise memory is taken once the header, size and budget have been checked, and
    only touched as the bits arrive. Closing the generator early gives it back. With `may_go_on`,
    the file is part of a longer stream, and nothing after it is read.

    An exact filter's file gives an ordinary filter that has all its keys.
    """
    data = yield from take_header()
    return (yield from read_after_header(data, size_bytes, budget, clock, mapped, may_go_on))


def read_after_header(
    data: bytes,
    size_bytes: int | None,
    budget: Budget,
    clock: Clock,
    mapped: memoryview | None = None,
    may_go_on: bool = False,
) -> FileReader:
    """Do as `read_filter` does, with the header that `take_header` has returned."""
    if is_exact(data):
        if mapped is not None:
            raise InvalidFileError(
                "an exact filter's file has digests and no bits, so it cannot be mapped: load it "
                "without mmap, and save that"
            )
        return (yield from _build_from_digests(data, size_bytes, budget, clock, may_go_on))
    header = decode_header(data)
    check_size(size_bytes, expected := file_size(len(data), header.layer_plans))
    if mapped is None:
        budget.require(filter_charge(header.layer_plans))

    core = Core(header.plan, budget, clock)
    try:
        add_layers(core, header, None if mapped is None else mapped[len(data) :])
        for layer in core.layers:
            for _ in layer.allocate():
                yield 0  # Asking for nothing is how a reader pauses.
        yield from _read_bits(core.layers, data, copy=mapped is None)
        if not may_go_on:
            check_end((yield 1), expected)
    except BaseException:
        finish(core.release())
        raise
    return core


def take_header() -> Generator[int, Bytes, bytes]:
    """Ask for the header of a file of either version, as a reader does, and return it unchecked."""
    data = bytes((yield from take(PREAMBLE.size, "header")))
    return data + (yield from take(header_size(data) - len(data), "header"))


def check_size(size_bytes: int | None, expected: int) -> None:
    if size_bytes is not None and size_bytes != expected:
        raise InvalidFileError(
            f"the file is {'truncated' if size_bytes < expected else 'padded'}: it has "
            f"{size_bytes:,} bytes, and its header describes {expected:,}. Get an intact copy"
        )


def check_end(rest: Bytes, expected: int) -> None:
    if rest:
        raise InvalidFileError(
            f"the file is padded: it goes on after its {expected:,} bytes. Get an intact copy"
        )


def _build_from_digests(
    data: bytes, size_bytes: int | None, budget: Budget, clock: Clock, may_go_on: bool
) -> FileReader:
    reader = exact_file.DigestReader(data)
    check_size(size_bytes, reader.header.file_bytes)
    core = Core.allocate(reader.header.ordinary_plan(), budget, clock)
    try:
        for size in reader.chunk_sizes():
            finish(core.insert(reader.check((yield size))))
        if not may_go_on:
            check_end((yield 1), reader.header.file_bytes)
    except BaseException:
        finish(core.release())
        raise
    core.inserted_keys = 0
    return core


def feed(reader: FileReader, read: Callable[[int], Bytes]) -> Steps[Core]:
    """Give a reader the bytes that it asks for, and pause after each piece."""
    with closing(reader):
        stepper, data = Stepper(reader), None
        while stepper.step(data):
            data = read(stepper.yielded)
            yield
    return stepper.result


def add_layers(core: Core, header: Header, mapped: memoryview | None) -> None:
    """Make a filter without layers into the one that the header describes, but for its bits."""
    core.error_rate, core.on_full = header.error_rate, header.on_full
    for generation, record in zip(core.generations, header.generations, strict=True):
        generation.number, generation.count = record.number, record.count
        generation.over_capacity = record.over_capacity
        for plan, count in record.layers:
            size = plan.shape.size_bits // 8
            if mapped is None:
                generation.add_layer(plan, core.budget).count = count
            else:
                generation.add_layer(plan, mapped[:size]).count = count
                mapped = mapped[size:]


def _read_bits(layers: list[Layer], header: bytes, copy: bool) -> Generator[int, Bytes, None]:
    checksums = Checksums(header)
    for layer in layers:
        for block, start, stop in layer.slices():
            chunk = yield from take((stop - start) * 8, "bits")
            checksums.add(chunk)
            words = np.frombuffer(chunk, np.uint64)
            layer.tally(block, words)
            if copy:
                layer.words(block)[start:stop] = words
    checksums.compare((yield from take(checksums.size_bytes, "checksums")))


def take(size: int, part: str) -> Generator[int, Bytes, Bytes]:
    """Ask for the next bytes as a reader does. `part` says where the file ends if it lacks them."""
    data = yield size
    if len(data) < size:
        raise InvalidFileError(f"the file is truncated in its {part}: get an intact copy")
    return data


def chunk_sizes(plan: LayerPlan) -> Iterator[int]:
    """Yield the size in bytes of each chunk of a layer's bits."""
    for size_bits in plan.shape.sizes:
        for start in range(0, size_bits // 8, SLICE_BYTES):
            yield min(size_bits // 8 - start, SLICE_BYTES)


def file_size(header_bytes: int, plans: list[LayerPlan]) -> int:
    sizes = [size // 8 for plan in plans for size in plan.shape.sizes]
    return header_bytes + sum(size + -(-size // SLICE_BYTES) * CHECKSUM.size for size in sizes)
