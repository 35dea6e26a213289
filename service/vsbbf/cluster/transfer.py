"""Exports a filter from its shards, and imports one into them, a piece at a time.

With one shard the file is the ordinary filter file. With more, it is one of those for each shard,
after a header of its own. The node that has the request holds no more than a few pieces.

An import goes through the shards' logs into a filter without a name. That gets its name only when
the whole file has passed its checks, so a failed import leaves nothing behind.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from vsbbf.cluster.calls import ShardCall
from vsbbf.cluster.catalogue import PENDING_SECONDS, LogMark
from vsbbf.cluster.catalogue_entry import CatalogueEntry, encode_plan
from vsbbf.cluster.jetstream.connection import MESSAGE_BYTES
from vsbbf.cluster.node import Node
from vsbbf.cluster.shard.messages import FilterTarget, Span
from vsbbf.cluster.shard.part import TOKEN_BYTES
from vsbbf.errors import (
    ClusterUnavailableError,
    FilterChangedError,
    InvalidFileError,
    NotInClusterError,
)
from vsbbf.filter.format.header import (
    PREAMBLE,
    SHARDED_MAGIC,
    GenerationRecord,
    Header,
    LayerRecord,
    check_field,
    checksum_seed,
    decode_header,
    encode_header,
    filter_charge,
    header_size,
    is_exact,
)
from vsbbf.filter.format.sharded_file import PartRecord, ShardedHeader, take_sharded_header
from vsbbf.filter.format.stream import (
    Checksums,
    check_end,
    check_size,
    chunk_sizes,
    file_size,
    take,
    take_header,
)
from vsbbf.filter.sizing.plan import LayerPlan, Plan
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import run_to_its_end
from vsbbf.store.contents.building import feed_reader
from vsbbf.store.contents.interface import Read


class _ExportedPart(NamedTuple):
    """Holds the header of one shard's file, and says which copy of the part has its bits."""

    node: str
    token: bytes
    header: bytes
    size_bytes: int


class ClusterExport:
    """Yields a filter's file, with every key that was acknowledged before it was opened."""

    def __init__(
        self, node: Node, entry: CatalogueEntry, target: FilterTarget, parts: list[_ExportedPart]
    ) -> None:
        self._caller, self._target, self._parts = node.caller, target, parts
        whole = entry.whole
        records = [PartRecord(each.size_bytes, checksum_seed(each.header)) for each in parts]
        header = ShardedHeader(
            whole.capacity, whole.error_rate, whole.layer_bits, whole.hashes, records
        )
        self._header = header.encode() if len(parts) > 1 else b""
        self.size_bytes = len(self._header) + sum(each.size_bytes for each in parts)

    @classmethod
    async def open(cls, node: Node, entry: CatalogueEntry, target: FilterTarget) -> "ClusterExport":
        requests, parts = dict.fromkeys(range(node.shard_count), b""), []
        for answer in (await node.caller.call(ShardCall.EXPORT_HEADER, target, requests)).values():
            token, header = answer.data[:TOKEN_BYTES], answer.data[TOKEN_BYTES:]
            size_bytes = file_size(len(header), decode_header(header).layer_plans)
            parts.append(_ExportedPart(answer.node, token, header, size_bytes))
            await asyncio.sleep(0)
        return cls(node, entry, target, parts)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for shard, part in enumerate(self._parts):
            yield (b"" if shard else self._header) + part.header
            checksums = Checksums(part.header)
            for slot, layer, plan in _layers(decode_header(part.header)):
                spans, rest = _spans(slot, layer, plan), b""
                for size in chunk_sizes(plan):
                    while len(rest) < size:
                        rest += await self._read(shard, part, next(spans))
                    chunk, rest = rest[:size], rest[size:]
                    checksums.add(chunk)
                    yield chunk
            yield checksums.encode()

    async def _read(self, shard: int, part: _ExportedPart, span: Span) -> bytes:
        request = {shard: part.token + span.encode()}
        try:
            answers = await self._caller.call(
                ShardCall.EXPORT_BITS, self._target, request, part.node
            )
        except FilterChangedError as error:
            raise FilterChangedError(f"{error}: export it again") from None
        return answers[shard].data


class ClusterImport:
    """Reads one file into the shards."""

    def __init__(self, node: Node, read: Read, size_bytes: int | None) -> None:
        self._node, self._catalogue = node, node.catalogue
        self._read, self._size_bytes = read, size_bytes
        self._target: FilterTarget | None = None
        self._marks: dict[int, LogMark] = {}
        self._continued_at = 0.0

    async def run(self, name: str, may_replace: bool, max_filters: int) -> bool:
        """Import the file under this name, and return whether the name was free."""
        try:
            filter_id = await self._send_file()
            await self._catalogue.record(self._marks)
            arguments = filter_id, name, may_replace, max_filters
            return bool(await self._catalogue.command("finish_import", *arguments))
        except BaseException:
            if self._target:
                await run_to_its_end(self._abandon(self._target.filter_id))
            raise

    async def _abandon(self, filter_id: int) -> None:
        with suppress(ClusterUnavailableError):  # Then it lapses.
            await self._catalogue.command("abandon", filter_id)

    async def _send_file(self) -> int:
        preamble = bytes(await self._take(PREAMBLE.size, "header"))
        sharded = None
        if preamble.startswith(SHARDED_MAGIC):
            sharded = await feed_reader(take_sharded_header(preamble), self._read)
            total_bytes = len(sharded.encode()) + sum(each.size_bytes for each in sharded.parts)
            self._require_shard_count(len(sharded.parts))
            check_size(self._size_bytes, total_bytes)
            data = await feed_reader(take_header(), self._read)
        else:
            data = preamble + await self._take(header_size(preamble) - len(preamble), "header")
            if is_exact(data):
                raise NotInClusterError("importing an exact filter")
            total_bytes = file_size(len(data), decode_header(data).layer_plans)
            self._require_shard_count(1)
            check_size(self._size_bytes, total_bytes)
        first = decode_header(data)
        self._target = target = await self._begin(first, sharded)
        for shard in range(self._node.shard_count):
            data = await feed_reader(take_header(), self._read) if shard else data
            header = decode_header(data)
            if sharded:
                record = PartRecord(file_size(len(data), header.layer_plans), checksum_seed(data))
                is_alike = _first_layers(header) == _first_layers(first)
                check_field("part", f"number {shard}", is_alike and record == sharded.parts[shard])
            await self._send_part(target, shard, data, header)
        check_end(await self._read(1), total_bytes)
        return target.filter_id

    def _require_shard_count(self, theirs: int) -> None:
        if theirs != self._node.shard_count:
            source = (
                f"a cluster of {theirs} shards" if theirs > 1 else "a single server or one shard"
            )
            raise InvalidFileError(
                f"the file comes from {source}, and this cluster has --shard-count "
                f"{self._node.shard_count}. Bits cannot be divided anew: import it where the count "
                "is the same, or add the keys again from their source"
            )

    async def _begin(self, header: Header, sharded: ShardedHeader | None) -> FilterTarget:
        if "reject" in (header.plan.on_full, header.on_full):
            raise NotInClusterError("importing a filter with on_full reject, or NONSCALING,")
        plan = whole = header.plan
        if sharded:
            capacity, error_rate, bits, hashes, _ = sharded
            whole = replace(
                plan, capacity=capacity, error_rate=error_rate, layer_bits=bits, hashes=hashes
            )
        empty = _emptied(header)
        is_as_planned = _first_layers(header) == (
            plan,
            plan.error_rate,
            plan.on_full,
            plan.first_layer,
        )
        filter_id = await self._catalogue.command(
            "begin_import",
            encode_plan(whole),
            encode_plan(plan),
            filter_charge(empty.layer_plans),
            None if is_as_planned else encode_header(empty).hex(),
        )
        return FilterTarget(filter_id, 0, filter_id)

    async def _send_part(
        self, target: FilterTarget, shard: int, data: bytes, header: Header
    ) -> None:
        entry, cost_bytes = (
            self._catalogue.state.entries.get(target.filter_id),
            filter_charge(header.layer_plans),
        )
        if not entry or cost_bytes > entry.reserved_bytes:
            await self._continue(target, cost_bytes)
        await self._send(ShardCall.IMPORT_HEADER, target, shard, data)
        checksums = Checksums(data)
        for slot, layer, plan in _layers(header):
            sizes, rest = chunk_sizes(plan), b""
            for span in _spans(slot, layer, plan):
                while len(rest) < span.stop - span.start:
                    checksums.add(chunk := await self._take(next(sizes), "bits"))
                    rest += chunk
                bits, rest = rest[: span.stop - span.start], rest[span.stop - span.start :]
                if steady_time() > self._continued_at + PENDING_SECONDS / 6:
                    await self._continue(target, 0)
                if bits != bytes(len(bits)):
                    await self._send(ShardCall.IMPORT_BITS, target, shard, span.encode() + bits)
        checksums.compare(await self._take(checksums.size_bytes, "checksums"))

    async def _continue(self, target: FilterTarget, cost_bytes: int) -> None:
        self._continued_at = steady_time()
        await self._node.reserve("continue_import", target.filter_id, cost_bytes)

    async def _send(self, call: ShardCall, target: FilterTarget, shard: int, data: bytes) -> None:
        # The revision must be recent, since a replica may take the memory that was reserved by it.
        state = self._catalogue.state
        target = target._replace(revision=state.revision, time=state.time)
        try:
            answers = await self._node.caller.call(call, target, {shard: data})
        except FilterChangedError:
            raise ClusterUnavailableError(
                "the import took too long, or a shard's log was lost"
            ) from None
        self._marks[shard] = answers[shard].mark

    async def _take(self, size: int, part: str) -> bytes:
        return bytes(await feed_reader(take(size, part), self._read))


def _layers(header: Header) -> Iterator[tuple[int, int, LayerPlan]]:
    """Yield the slot, the index and the plan of each layer, in the file's order."""
    for slot, generation in enumerate(header.generations):
        for index, layer in enumerate(generation.layers):
            yield slot, index, layer.plan


def _spans(slot: int, layer: int, plan: LayerPlan) -> Iterator[Span]:
    """Cut a layer into spans that each fit in a message."""
    size_bytes = plan.shape.size_bits // 8
    for start in range(0, size_bytes, MESSAGE_BYTES):
        yield Span(slot, layer, start, min(start + MESSAGE_BYTES, size_bytes))


def _first_layers(header: Header) -> tuple[Plan, float, str, LayerPlan]:
    """Return what a filter keeps when it is cleared, which all its parts must have alike."""
    return header.plan, header.error_rate, header.on_full, header.generations[0].layers[0].plan


def _emptied(header: Header) -> Header:
    generations = [
        GenerationRecord(each.number, 0, False, [LayerRecord(each.layers[0].plan, 0)])
        for each in header.generations
    ]
    return replace(header, generations=generations)
