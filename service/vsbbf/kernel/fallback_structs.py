"""Implements the types of c/structs.h in Python. The classes of a filter derive from them.

In C, these types hold the fields that a single key needs, and answer for that key without running
Python code. Here they hold the same fields, and leave every key to the general path.
"""

from array import array
from collections.abc import Callable
from typing import Any

from vsbbf.kernel.buffers import Bytes, Key


class LayerStruct:
    """Holds what the single-key path needs of a layer."""

    __slots__ = ("count",)

    count: int
    """This counts the keys that changed a bit."""

    def bind(self, table: "array[int]", bits: memoryview, /) -> None:
        """Say where the layer's bits are. If the table does not fit them, keys are declined."""


class GenerationStruct:
    """Holds what the single-key path needs of a generation."""

    __slots__ = ("active", "count", "layers", "number", "room")

    layers: list[Any]
    number: int
    """This numbers the span of a window's time that it holds, counted from the Unix epoch."""
    count: int
    """This counts the keys whose last insert went here."""
    active: int
    """This is the index of the layer that takes new keys."""
    room: int
    """The active layer takes this many more new keys before the choice is made again."""


class CoreStruct:
    """Holds what the single-key path needs of a whole filter."""

    generations: list[Any]
    window_seconds: float
    """This is 0 for a filter without a window."""
    clock: Callable[[], float]
    clock_id: int
    """Unless this is -1, `clock` is this clock of the system plus `clock_epoch`."""
    clock_epoch: float
    redated_until: int
    """Up to this number, a generation is ahead of the clock only because of `Core.redate`."""
    inserted_keys: int
    queried_keys: int
    present_keys: int

    def query_one(self, digest: Bytes, /) -> bool | None:
        """Return whether one key may be present, or None to decline."""
        return None

    def insert_one(self, digest: Bytes, /) -> bool | None:
        """Insert one key and return whether it was new, or change nothing and return None.

        No journal is told, and a filter that rejects keys must not be over capacity.
        """
        return None


class StateStruct:
    """Holds what the single-key path needs to know about other threads and signal handlers."""

    __slots__ = ("core", "deferred", "is_complete", "may_add_unlocked")

    core: Any
    deferred: frozenset[bytes]
    """These digests are not in the bits yet. While there are any, every key is declined."""
    is_complete: bool
    may_add_unlocked: bool


class FilterStruct:
    """Gives `vsbbf.Filter` its single-key methods. Its state's namesakes get what they decline."""

    __slots__ = ("_state",)

    _state: Any

    def add(self, key: Key) -> bool:
        """Insert a key. True means it was certainly new."""
        return bool(self._state.add(key))

    def contains(self, key: Key, *, if_complete: bool = False) -> bool:
        """Return whether a key may be present. False is certain, and True is probable.

        `mark_complete` explains `if_complete`.
        """
        return bool(self._state.contains(key, if_complete=if_complete))

    def __contains__(self, key: Key) -> bool:
        return bool(self._state.contains(key))
