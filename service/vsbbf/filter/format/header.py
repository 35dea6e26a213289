"""Encodes the filter file's header, which has everything about a filter but its bits."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from vsbbf.errors import InvalidFileError
from vsbbf.filter import spec
from vsbbf.filter.core import Core
from vsbbf.filter.sizing.plan import MAX_LAYERS, LayerPlan, Plan
from vsbbf.filter.sizing.shape import WORD_BITS, Shape, block_spans
from vsbbf.filter.spec import MAX_BITS, MAX_HASHES, MIN_BITS, MIN_HASHES, ON_FULL, OnFull, Window
from vsbbf.kernel.buffers import Bytes
from vsbbf.memory.budget import FILTER_BOOKKEEPING_BYTES, layer_charge

MAGIC = b"\x89VSBBF\r\n"
SHARDED_MAGIC = b"\x89VSBBC\r\n"
"""An export from a cluster of several shards begins so, and sharded_file.py has its layout."""
VERSION = 1
EXACT_VERSION = 2
"""An exact filter's file has this version, and exact_file.py has its layout."""
PREAMBLE = struct.Struct("<8sII")
CHECKSUM = struct.Struct("<I")
_ALIGNMENT = 64
_MAX_BLOCKS = 40
MAX_COUNT = 2**50  # the counts of all layers together must fit 64 bits
_MAX_TIME_SECONDS = 10**11

_FILTER = struct.Struct("<QdQddHBBdH")
_GENERATION = struct.Struct("<qQBB")
LAYER = struct.Struct(f"<QdQdQ{_MAX_BLOCKS}s")
_MAX_HEADER_BYTES = 1 << 19


class LayerRecord(NamedTuple):
    """This is what a header says of one layer."""

    plan: LayerPlan
    keys: int


@dataclass(frozen=True, slots=True)
class GenerationRecord:
    """This is what a header says of one generation."""

    number: int
    count: int
    over_capacity: bool
    layers: list[LayerRecord]


@dataclass(frozen=True, slots=True)
class Header:
    """This is a header after it has been decoded and checked."""

    plan: Plan
    error_rate: float
    on_full: OnFull
    generations: list[GenerationRecord]

    @property
    def layer_plans(self) -> list[LayerPlan]:
        return [plan for generation in self.generations for plan, _ in generation.layers]


def filter_charge(plans: Iterable[LayerPlan]) -> int:
    """Return what a filter with these layers costs when it is loaded."""
    return FILTER_BOOKKEEPING_BYTES + sum(layer_charge(plan.shape.size_bits // 8) for plan in plans)


def header_of(core: Core) -> Header:
    generations = [
        GenerationRecord(
            each.number,
            each.count,
            each.over_capacity,
            [LayerRecord(layer.plan, layer.count) for layer in each.layers],
        )
        for each in core.generations
    ]
    return Header(core.plan, core.error_rate, core.on_full, generations)


def header_after_clear(core: Core, current_number: int) -> Header:
    """Return the header that the filter will have after `Core.clear` with this number."""
    generations = [
        GenerationRecord(
            core.plan.latest_number(each.slot, current_number),
            0,
            False,
            [LayerRecord(each.layers[0].plan, 0)],
        )
        for each in core.generations
    ]
    return Header(core.plan, core.error_rate, core.on_full, generations)


def encode_header(header: Header) -> bytes:
    plan, window = header.plan, header.plan.window or Window(0, 0)
    body = _FILTER.pack(
        plan.capacity,
        plan.error_rate,
        plan.layer_bits,
        plan.hashes,
        window.seconds,
        window.generations,
        ON_FULL.index(plan.on_full),
        ON_FULL.index(header.on_full),
        header.error_rate,
        plan.expansion or 0,
    )
    for each in header.generations:
        body += _GENERATION.pack(each.number, each.count, each.over_capacity, len(each.layers))
        body += b"".join(encode_layer(layer, count) for layer, count in each.layers)
    return seal_header(body, VERSION)


def seal_header(body: bytes, version: int, magic: bytes = MAGIC) -> bytes:
    """Put the preamble before a header's fields, and padding and the checksum after them."""
    body += bytes(-(PREAMBLE.size + len(body) + CHECKSUM.size) % _ALIGNMENT)
    checked = PREAMBLE.pack(magic, version, PREAMBLE.size + len(body) + CHECKSUM.size) + body
    return checked + CHECKSUM.pack(zlib.crc32(checked))


def encode_layer(plan: LayerPlan, count: int) -> bytes:
    shape = plan.shape
    powers = bytes(max(size.bit_length() - 1, 0) for size in shape.sizes)
    return LAYER.pack(shape.length_bits, shape.hashes, plan.capacity, plan.allowance, count, powers)


def header_size(preamble: bytes) -> int:
    """Return the size of the whole header, from its first bytes."""
    magic, version, size = PREAMBLE.unpack(preamble)
    if magic.startswith(b"\x1f\x8b"):
        raise InvalidFileError("the file is compressed with gzip: unpack it first")
    if magic == SHARDED_MAGIC:
        raise InvalidFileError(
            "the file comes from a cluster of several shards, and only a cluster with the same "
            "--shard-count can import it"
        )
    if magic != MAGIC:
        raise InvalidFileError(
            "this is not a vsbbf filter file: it must come from an export or from Filter.save"
        )
    if version > EXACT_VERSION:
        raise InvalidFileError(
            f"the file has format version {version}, and this vsbbf reads up to version "
            f"{EXACT_VERSION}: upgrade vsbbf"
        )
    check_field("format version", version, version >= 1)
    check_field("header size", size, 0 < size <= _MAX_HEADER_BYTES and size % _ALIGNMENT == 0)
    return int(size)


def is_exact(preamble: Bytes) -> bool:
    return PREAMBLE.unpack_from(preamble)[:2] == (MAGIC, EXACT_VERSION)


def checked_body(data: bytes) -> bytes:
    """Return what a header has between its preamble and its checksum, if that matches."""
    checked, stored = data[: -CHECKSUM.size], data[-CHECKSUM.size :]
    if CHECKSUM.pack(zlib.crc32(checked)) != stored:
        raise InvalidFileError("the file's header fails its checksum: get an intact copy")
    return checked[PREAMBLE.size :]


def checksum_seed(header: bytes) -> int:
    """Return the seed of the later checksums. It is the header's own, which ties them together."""
    return int.from_bytes(header[-CHECKSUM.size :], "little")


def decode_header(data: bytes) -> Header:
    """Check the checksum and then every field, since a checksum is no proof of sane values."""
    fields = _Fields(checked_body(data))
    check_field("format version", EXACT_VERSION, not is_exact(data))
    *values, expansion = fields.take(_FILTER)
    capacity, rate, bits, hashes, seconds, spans, planned, on_full, rate_now = values
    check_field("expansion", expansion, expansion <= spec.MAX_EXPANSION)
    check_geometry(bits, hashes, capacity)
    for each in (rate, rate_now):
        check_field("error rate", each, spec.MIN_ERROR_RATE <= each <= spec.MAX_ERROR_RATE)
    for each in (planned, on_full):
        check_field("on_full", each, each < len(ON_FULL))
    check_field("window generations", spans, spans <= spec.MAX_GENERATIONS)
    sane = spec.MIN_WINDOW_SECONDS <= seconds <= spec.MAX_WINDOW_SECONDS if spans else seconds == 0
    check_field("window seconds", seconds, sane)
    window = Window(seconds, spans) if spans else None
    plan = Plan(capacity, rate, bits, hashes, ON_FULL[planned], window, expansion or None)

    generations = [_decode_generation(fields, plan, slot) for slot in range(plan.slots)]
    first_shapes = {generation.layers[0].plan.shape for generation in generations}
    first = first_shapes.pop()
    alike = not first_shapes and (first.length_bits, first.hashes) == (bits, hashes)
    check_field("first layer", "unlike the plan", alike)
    padding = fields.rest()
    check_field("padding", f"{len(padding)} bytes", len(padding) < _ALIGNMENT and not any(padding))
    return Header(plan, rate_now, ON_FULL[on_full], generations)


class _Fields:
    """Reads a header's fields in order, and refuses to run past its end."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def take(self, layout: struct.Struct) -> tuple[Any, ...]:
        check_field("header size", "too small", self._at + layout.size <= len(self._data))
        self._at += layout.size
        return layout.unpack_from(self._data, self._at - layout.size)

    def rest(self) -> bytes:
        return self._data[self._at :]


def _decode_generation(fields: _Fields, plan: Plan, slot: int) -> GenerationRecord:
    number, count, over_capacity, layer_count = fields.take(_GENERATION)
    check_generation_number(plan, number, slot)
    check_field("over_capacity", over_capacity, over_capacity <= 1)
    check_field("number of layers", layer_count, 1 <= layer_count <= MAX_LAYERS)
    layers = [decode_layer(fields.take(LAYER)) for _ in range(layer_count)]
    check_field("count", count, count <= sum(held for _, held in layers))
    return GenerationRecord(number, count, bool(over_capacity), layers)


def check_generation_number(plan: Plan, number: int, slot: int) -> None:
    window = plan.window
    latest = _MAX_TIME_SECONDS * window.generations / window.seconds if window else 0
    check_field("generation number", number, abs(number) <= latest and number % plan.slots == slot)


def decode_layer(values: tuple[Any, ...]) -> LayerRecord:
    """Return a layer's plan and count from the fields of `LAYER`, after checking them."""
    bits, hashes, capacity, allowance, count, powers = values
    check_geometry(bits, hashes, capacity)
    check_field("allowance", allowance, 0 < allowance <= spec.MAX_ERROR_RATE)
    check_field("count", count, count <= MAX_COUNT)
    spans = block_spans(bits)
    sizes = tuple(1 << power if power else 0 for power in powers[: len(spans)])
    fit = all(
        not size or WORD_BITS <= size <= span for size, span in zip(sizes, spans, strict=True)
    )
    check_field("block sizes", list(powers.rstrip(b"\0")), fit and any(sizes))
    check_field("block sizes", "more than the blocks", not any(powers[len(spans) :]))
    return LayerRecord(LayerPlan(Shape(bits, hashes, sizes), capacity, allowance), count)


def check_geometry(bits: int, hashes: float, capacity: int) -> None:
    check_field("bits", bits, MIN_BITS <= bits <= MAX_BITS and bits % WORD_BITS == 0)
    check_field("hashes", hashes, MIN_HASHES <= hashes <= MAX_HASHES)
    check_field("capacity", capacity, 1 <= capacity <= spec.MAX_CAPACITY)


def check_field(field: str, value: object, sane: bool) -> None:
    if not sane:
        raise InvalidFileError(
            f"the file's header has an impossible {field} ({value}): get an intact copy"
        )
