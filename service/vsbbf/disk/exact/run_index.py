"""Holds what RAM knows of a run: which block may have a key, and which keys none of them has.

Both parts are optional, and shrink to fit the budget. A search is then slower, and never wrong.
"""

import numpy as np

from vsbbf.disk.format.run_blocks import Entries
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing.plan import LayerPlan
from vsbbf.filter.sizing.shape import Shape
from vsbbf.kernel.buffers import Words

_FREE_BYTES = 64
"""A filter's bookkeeping pays for an index of this size."""
_LAYER_OBJECT_BYTES = 2048
_HASHES = 4.0
_ERROR_RATE = 0.024
"""These are the figures of a Bloom filter with one byte for each entry."""
_SALT = 0x51ED270B9F3C4A75
"""With this, a run's Bloom filter errs on other keys than the exact filter's own bits."""


class RunIndex:
    """Has the first word of every `stride`th block, and perhaps a Bloom filter of the entries.

    The oldest run needs no Bloom filter: a key that gets that far is nearly always in it.
    """

    __slots__ = ("_blocks", "bloom", "stride", "words")

    def __init__(self, most_blocks: int, bloom_entries: int, most_bytes: int) -> None:
        """Make an index to `add` to, which stays within `most_bytes` or the free size."""
        self.stride = -(-most_blocks * 8 // max(most_bytes, _FREE_BYTES)) or 1
        self.words, self._blocks = bytearray(), 0
        self.bloom: Layer | None = None
        size_bytes = max(-(-bloom_entries // 8) * 8, 64)
        if bloom_entries and most_blocks * 8 + size_bytes + _LAYER_OBJECT_BYTES <= most_bytes // 2:
            plan = LayerPlan(Shape.whole(size_bytes * 8, _HASHES), bloom_entries, _ERROR_RATE)
            self.bloom = Layer(plan, _SALT, np.zeros(size_bytes, np.uint8).data)

    @property
    def charged_bytes(self) -> int:
        bloom_bytes = self.bloom.shape.size_bits // 8 + _LAYER_OBJECT_BYTES if self.bloom else 0
        return bloom_bytes + (len(self.words) if len(self.words) > _FREE_BYTES else 0)

    def add(self, blocks: Words, entries: Entries) -> None:
        """Note the run's next blocks, and the entries that they hold."""
        self.words += blocks[-self._blocks % self.stride :: self.stride, 0].tobytes()
        self._blocks += len(blocks)
        if self.bloom and entries.size:
            digests = entries.digests.reshape(-1).view(np.uint8).data
            self.bloom.insert(digests, bytearray(entries.size), entries.size)

    def shrink_to(self, most_bytes: int) -> None:
        """Give up the Bloom filter and then every other word, before any search has begun."""
        if self.charged_bytes > most_bytes:
            self.bloom = None
        while self.charged_bytes > most_bytes:
            self.words = bytearray(np.frombuffer(self.words, np.uint64)[::2].tobytes())
            self.stride *= 2
        self.words = self.words.copy()  # without the spare room that growing has left
