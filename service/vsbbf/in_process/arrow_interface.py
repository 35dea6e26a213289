"""Reads columns through Arrow's C data interface, so that no Arrow library is needed.

A column hands over capsules that point to C structures. Whoever holds a capsule keeps the memory
behind it alive, and dropping the capsule releases it. The structures are trusted as any library in
the process is: the interface gives no buffer's size, so that follows from the array's own fields.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from ctypes import CFUNCTYPE, POINTER, byref, c_char_p, c_int, c_int64, c_void_p, py_object
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from vsbbf.errors import InvalidKeyError

S = TypeVar("S", bound=ctypes.Structure)

_READ_ONLY = 0x100  # PyBUF_READ
_EXTENSION_KEY = b"ARROW:extension:name"


class _Releasable(ctypes.Structure):
    """A structure that Python has allocated for a producer to fill is released when dropped."""

    def __del__(self) -> None:
        if self._b_needsfree_ and self.release:
            self.release(byref(self))


class _Schema(_Releasable):
    """This is `struct ArrowSchema`."""


class _Array(_Releasable):
    """This is `struct ArrowArray`."""


class _Stream(ctypes.Structure):
    """This is the first part of `struct ArrowArrayStream`."""

    _fields_ = (
        ("get_schema", CFUNCTYPE(c_int, c_void_p, c_void_p)),
        ("get_next", CFUNCTYPE(c_int, c_void_p, c_void_p)),
        ("get_last_error", CFUNCTYPE(c_char_p, c_void_p)),
    )


_LAST_FIELDS = (("release", CFUNCTYPE(None, c_void_p)), ("private_data", c_void_p))
_Schema._fields_ = (
    ("format", c_char_p),
    ("name", c_char_p),
    ("metadata", c_void_p),
    ("flags", c_int64),
    ("n_children", c_int64),
    ("children", POINTER(POINTER(_Schema))),
    ("dictionary", POINTER(_Schema)),
    *_LAST_FIELDS,
)
_Array._fields_ = (
    *((name, c_int64) for name in ("length", "null_count", "offset", "n_buffers", "n_children")),
    ("buffers", POINTER(c_void_p)),
    ("children", POINTER(POINTER(_Array))),
    ("dictionary", POINTER(_Array)),
    *_LAST_FIELDS,
)

_capsule_pointer = ctypes.PYFUNCTYPE(c_void_p, py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_memory_at = ctypes.PYFUNCTYPE(py_object, c_void_p, ctypes.c_ssize_t, c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)


class ArrowType(NamedTuple):
    """Describes a column's type. With a `dictionary`, `format` is that of the indices."""

    format: str
    extension: str | None
    children: list[ArrowType]
    dictionary: ArrowType | None


class ArrowChunk:
    """This is one array of a column. Its buffers may be read for as long as it lives."""

    def __init__(self, kind: ArrowType, array: _Array, owner: object) -> None:
        self.kind = kind
        self.length: int = array.length
        self.offset: int = array.offset
        """The chunk's first value is at this index of its buffers."""
        self.buffer_count: int = array.n_buffers
        self.may_have_nulls = bool(array.null_count and array.n_buffers and array.buffers[0])
        self._array, self._owner = array, owner

    def is_same_as(self, other: ArrowChunk) -> bool:
        """Return whether two chunks of one type certainly lie in the same memory."""
        ours, theirs = (
            (each.offset, each.length, each._array.buffers[: each.buffer_count])
            for each in (self, other)
        )
        return ours == theirs and not (self.kind.children or self.kind.dictionary)

    def child(self, index: int) -> ArrowChunk:
        return ArrowChunk(self.kind.children[index], self._array.children[index].contents, self)

    def dictionary(self) -> ArrowChunk:
        assert self.kind.dictionary
        return ArrowChunk(self.kind.dictionary, self._array.dictionary.contents, self)

    def buffer(self, index: int, dtype: DTypeLike, start: int, stop: int) -> NDArray[Any]:
        """Return a view of some items of a buffer."""
        address, width = self._array.buffers[index], np.dtype(dtype).itemsize
        if start >= stop or not address:
            return np.empty(0, dtype)
        memory = _memory_at(address + start * width, (stop - start) * width, _READ_ONLY)
        return np.frombuffer(memory, dtype)

    @cached_property
    def variadic_buffers(self) -> tuple[NDArray[np.uint8], ...]:
        """Return the buffers that views point into. The very last buffer has their sizes."""
        count = self.buffer_count - 3
        sizes = self.buffer(count + 2, np.int64, 0, count).tolist()
        return tuple(self.buffer(index, np.uint8, 0, size) for index, size in enumerate(sizes, 2))

    def nulls(self, start: int, stop: int) -> NDArray[np.bool_] | None:
        """Flag the values in this range of the buffers that are null, or return None if none is."""
        if not self.may_have_nulls:
            return None
        bitmap = self.buffer(0, np.uint8, start // 8, -(-stop // 8))
        return ~np.unpackbits(bitmap, bitorder="little").view(np.bool_)[start % 8 :][: stop - start]


def has_interface(column: object) -> bool:
    kind = type(column)
    return hasattr(kind, "__arrow_c_array__") or hasattr(kind, "__arrow_c_stream__")


def open_column(column: Any) -> tuple[ArrowType, Iterator[ArrowChunk]]:
    """Return a column's type and its chunks."""
    if hasattr(column, "__arrow_c_array__"):
        schema, array = column.__arrow_c_array__()
        kind = _type_of(_inside(schema, b"arrow_schema", _Schema))
        return kind, iter([ArrowChunk(kind, _inside(array, b"arrow_array", _Array), array)])
    capsule = column.__arrow_c_stream__()
    _call_stream(capsule, "get_schema", schema := _Schema())
    kind = _type_of(schema)
    return kind, _chunks_of(capsule, kind)


def _chunks_of(capsule: object, kind: ArrowType) -> Iterator[ArrowChunk]:
    while True:
        _call_stream(capsule, "get_next", array := _Array())
        if not array.release:
            return
        yield ArrowChunk(kind, array, capsule)


def _call_stream(capsule: object, function: str, result: _Releasable) -> None:
    stream = _inside(capsule, b"arrow_array_stream", _Stream)
    if getattr(stream, function)(byref(stream), byref(result)):
        cause = (stream.get_last_error(byref(stream)) or b"no reason").decode(errors="replace")
        raise InvalidKeyError(f"the column's Arrow stream failed: {cause}")


def _inside(capsule: object, name: bytes, structure: type[S]) -> S:
    return structure.from_address(_capsule_pointer(capsule, name))


def _type_of(schema: _Schema) -> ArrowType:
    return ArrowType(
        schema.format.decode(errors="replace"),
        _extension_of(schema.metadata),
        [_type_of(schema.children[index].contents) for index in range(schema.n_children)],
        _type_of(schema.dictionary.contents) if schema.dictionary else None,
    )


def _extension_of(metadata: int | None) -> str | None:
    """Find the extension's name in metadata, which is a count and then pairs of sized strings."""
    if not metadata:
        return None
    texts, at = [], metadata + 4
    for _ in range(2 * ctypes.c_int32.from_address(metadata).value):
        size = ctypes.c_int32.from_address(at).value
        texts.append(ctypes.string_at(at + 4, size))
        at += 4 + size
    name = dict(zip(texts[::2], texts[1::2], strict=True)).get(_EXTENSION_KEY)
    return name.decode(errors="replace") if name else None
