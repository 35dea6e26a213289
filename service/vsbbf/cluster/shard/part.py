"""Holds one shard's bits of one filter, and moves them in and out piece by piece."""

import secrets
from collections.abc import Iterator

import numpy as np

from vsbbf.cluster.catalogue_entry import CatalogueEntry
from vsbbf.cluster.replication.snapshots import Blob
from vsbbf.cluster.shard.messages import Span
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import decode_header, filter_charge
from vsbbf.filter.format.stream import add_layers
from vsbbf.filter.layer import Layer
from vsbbf.kernel.buffers import Bytes
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.steps import finish

TOKEN_BYTES = 8


class FilterPart:
    """Holds the bits, and knows whether a snapshot has them already."""

    __slots__ = ("blob", "core", "incarnation", "is_changed", "token", "touched_at")

    def __init__(self, core: Core, incarnation: int, blob: Blob | None = None) -> None:
        self.core, self.incarnation = core, incarnation
        self.token = secrets.token_bytes(TOKEN_BYTES)
        """An export reads by this, since another copy may have a key in another layer."""
        self.blob = blob
        """The part was loaded from this blob, or has written it."""
        self.is_changed = False
        """This says whether the part has bits that `blob` lacks."""
        self.touched_at = 0
        """No message after this sequence was for this part. While it is 0, the part is empty."""

    @classmethod
    def empty(cls, entry: CatalogueEntry, budget: Budget, clock: Clock) -> "FilterPart":
        if entry.empty_header:
            return cls.from_header(
                bytes.fromhex(entry.empty_header), entry.incarnation, budget, clock
            )
        budget.require(entry.shard.charged_bytes)
        return cls(Core.allocate(entry.shard, budget, clock), entry.incarnation)

    @classmethod
    def from_header(
        cls, data: bytes, incarnation: int, budget: Budget, clock: Clock
    ) -> "FilterPart":
        """Return a part with the layers and counts of a file's header, and no bits set."""
        header = decode_header(data)
        budget.require(filter_charge(header.layer_plans))
        core = Core(header.plan, budget, clock)
        try:
            add_layers(core, header, None)
        except BaseException:
            finish(core.release())
            raise
        core.redate()
        return cls(core, incarnation)

    def is_in(self, blob: Blob, sequence: int) -> bool:
        """Return whether a blob of the snapshot at this sequence has all that the part has.

        A key that set no bit here may be missing from another replica's blob, whose false
        positives differ. So that excuse holds only for the part's own blob.
        """
        return self.touched_at <= sequence or (blob == self.blob and not self.is_changed)

    def read_bits(self, span: Span) -> bytes:
        """Return a span's bits. Those of a generation that has expired meanwhile do not matter."""
        pieces = [layer.words(block)[a:b].tobytes() for layer, block, a, b in self._words_of(span)]
        return b"".join(pieces).ljust(span.stop - span.start, b"\0")

    def add_bits(self, span: Span, bits: Bytes) -> None:
        words = np.frombuffer(bits, np.uint64)
        for layer, block, start, stop in self._words_of(span):
            layer.absorb(block, start, words[: stop - start])
            words = words[stop - start :]

    def _words_of(self, span: Span) -> Iterator[tuple[Layer, int, int, int]]:
        """Yield the layer, block, first word and end word of each piece of a span."""
        start, stop = span.start // 8, span.stop // 8
        for layer in self.core.generations[span.slot].layers[span.layer : span.layer + 1]:
            for block, size_bits in enumerate(layer.shape.sizes):
                words = size_bits // 64
                if max(start, 0) < min(stop, words):
                    yield layer, block, max(start, 0), min(stop, words)
                start, stop = start - words, stop - words
