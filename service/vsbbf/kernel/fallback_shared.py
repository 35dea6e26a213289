"""Implements c/shared_view.h in Python: the reading of bits that a server shares.

Python has no memory fences. An x86 processor needs none here, and on others the interpreter's work
between two accesses stands in for them.
"""

import time
from typing import Any

from vsbbf.kernel.buffers import Key


def publish_word(control: memoryview, index: int, value: int, /) -> None:
    """Store a 64-bit word so that other processes see it in order with all else that is stored."""
    control.cast("Q")[index] = value


class ViewStruct:
    """Holds a filter's layers as they were published, and tells whether that still stands."""

    answers_plain = False
    """While this is set, `in` is answered by `query_key`."""
    answers_if_complete = False
    """While this is set, so is a query with `if_complete`."""
    is_exact = False
    """If this is set, `in` leaves a key that may be present to `contains`."""

    _words: memoryview | None = None

    def bind(
        self,
        layers: tuple[Any, ...],
        control: memoryview,
        lease_word: int,
        slot_word: int,
        sequence: int,
        clock_offset_microseconds: int,
        /,
    ) -> None:
        """Say where the words are. The offset leads from this process's clock to the server's."""
        self._words, self._lease, self._slot = control.cast("Q"), lease_word, slot_word
        self._sequence, self._clock_offset = sequence, clock_offset_microseconds

    def is_current(self) -> bool:
        """Return whether all that was read from the layers before this call holds."""
        if (words := self._words) is None:
            return False
        now = time.monotonic_ns() // 1000 + self._clock_offset
        is_in_time = now < min(words[self._lease], words[self._slot + 1])
        return is_in_time and words[self._slot] == self._sequence

    def query_key(self, key: object, /) -> bool | None:
        """Return whether a key may be present, or None to decline."""
        return None


class AttachedStruct:
    """Gives an attached filter its single-key queries. Its `contains` gets what they decline."""

    _view: Any
    _was_answered_plainly = False
    """This is set when a query ends here. Such a query had no doubt."""

    def _peek(self, key: object, /) -> bool | None:
        """Answer a query with `if_complete` without any I/O, or return None."""
        return None

    def __contains__(self, key: Key) -> bool:
        return bool(self.contains(key))  # type: ignore[attr-defined]
