"""Holds what RAM knows of a run: which block may have a key, and which keys none of them has.

Both parts are optional, and shrink to fit the budget. A search is then slower, and never wrong.
"""

import numpy as np

from vsbbf.disk.format.run_blocks import Entries, count_blocks
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing.plan import LayerPlan
from vsbbf.filter.sizing.shape import Shape
from vsbbf.kernel.buffers import Words
from vsbbf.memory.pages import zeroed

_FREE_BYTES = 64
"""A filter's bookkeeping pays for an index of this size."""
_LAYER_OBJECT_BYTES = 2048
_HASHES = 3.0
_ERROR_RATE = 0.031
"""These are the figures of a Bloom filter with one byte for each entry."""
_SALT = 0x51ED270B9F3C4A75
"""With this, a run's Bloom filter errs on other keys than the exact filter's own bits."""


class RunIndex:
    """Has the first word of every `stride`th block, and perhaps a Bloom filter of the entries.

    The oldest run needs no Bloom filter: a key that gets that far is nearly always in it.
    """

    __slots__ = ("_blocks", "bloom", "stride", "words")

    def __init__(self, most_blocks: int, most_bytes: int, bloom_entries: int = 0) -> None:
        """Make an index to `add` to. Its words take `most_bytes` at most, or the free size."""
        self.stride = -(-most_blocks // (max(most_bytes, _FREE_BYTES) // 8)) or 1
        self.words = np.frombuffer(zeroed(-(-most_blocks // self.stride) * 8), "<u8")
        self.bloom: Layer | None = None
        self._blocks = 0
        if bloom_entries:
            size_bytes = max(-(-bloom_entries // 8) * 8, 64)
            plan = LayerPlan(Shape.whole(size_bytes * 8, _HASHES), bloom_entries, _ERROR_RATE)
            self.bloom = Layer(plan, _SALT, zeroed(size_bytes))

    @classmethod
    def within(
        cls, most_entries: int, is_oldest: bool, free_bytes: int, freed_bytes: int = 0
    ) -> "RunIndex":
        """Make the best index for this room. `freed_bytes` come free once the run is in use."""
        has_bloom = not is_oldest and most_entries + _LAYER_OBJECT_BYTES <= free_bytes // 2
        most_bytes = (free_bytes // 2 if has_bloom else free_bytes) + freed_bytes
        return cls(count_blocks(most_entries), most_bytes, most_entries if has_bloom else 0)

    @property
    def charged_bytes(self) -> int:
        bloom_bytes = self.bloom.shape.size_bits // 8 + _LAYER_OBJECT_BYTES if self.bloom else 0
        return bloom_bytes + (self.words.nbytes if self.words.nbytes > _FREE_BYTES else 0)

    def add(self, blocks: Words, entries: Entries) -> None:
        """Note the run's next blocks, and the entries that they hold."""
        at, words = self._words_used, blocks[-self._blocks % self.stride :: self.stride, 0]
        self.words[at : at + len(words)] = words
        self._blocks += len(blocks)
        if self.bloom and entries.size:
            digests = entries.digests.reshape(-1).view(np.uint8).data
            self.bloom.insert(digests, bytearray(entries.size), entries.size)

    def finish(self, most_bytes: int) -> None:
        """Cut the index to its run. To fit, give up the Bloom filter and then every other word."""
        if self._words_used < len(self.words):
            self.words = self.words[: self._words_used].copy()
        if self.charged_bytes > most_bytes:
            self.bloom = None
        while self.charged_bytes > most_bytes:
            self.words, self.stride = self.words[::2].copy(), 2 * self.stride

    @property
    def _words_used(self) -> int:
        return -(-self._blocks // self.stride)
