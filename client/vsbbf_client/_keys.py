"""Turns keys into request bodies of bounded size, and bitmaps into booleans."""

import codecs
import operator
import reprlib
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from itertools import chain, islice
from typing import Any, NamedTuple, Protocol, SupportsIndex, TypeAlias
from uuid import UUID

from vsbbf_client._columns import Column, read_column
from vsbbf_client._errors import InvalidKeyError

Key: TypeAlias = str | bytes | SupportsIndex | UUID
"""A key may not be a mutable buffer, since a stream could refill that before it is sent."""


class _ArrowArray(Protocol):
    """This is an Arrow column in one piece."""

    def __arrow_c_array__(self) -> tuple[object, object]: ...


class _ArrowStream(Protocol):
    """This is an Arrow column in chunks."""

    def __arrow_c_stream__(self) -> object: ...


Keys: TypeAlias = Iterable[Key] | _ArrowArray | _ArrowStream

BoolArray: TypeAlias = Any
"""This is a numpy array of booleans. The client needs no numpy, not even for types."""

CHUNK_KEYS = 50_000
CHUNK_BYTES = 4 << 20
"""A chunk ends with the piece that takes it over this size."""
PIECE_KEYS = 1000

_CR, _LF = b"\r\n"
_LINES = "text/plain"
_PREFIXED = "application/vnd.vsbbf.keys"
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_FLAGS_OF_BYTE = [tuple(bool(byte >> bit & 1) for bit in range(8)) for byte in range(256)]


class _Piece(NamedTuple):
    """Holds keys of one type, which is text, bytes or integer, and the same as lines."""

    keys: list[Any]
    joined: bytes


class Chunk(NamedTuple):
    """Holds the keys of one request, and their encoding."""

    body: bytes
    content_type: str
    keys: int
    pieces: list[_Piece]

    def outside(self, prefix: bytes) -> Iterator[bool]:
        return (not key_bytes(key).startswith(prefix) for keys, _ in self.pieces for key in keys)


def key_bytes(key: object, position: int = 0) -> bytes:
    if isinstance(key, bytes):
        return bytes(key)
    try:
        if isinstance(key, str):
            return str.encode(key)
        if isinstance(key, UUID):
            return UUID.__str__(key).encode()
        if hasattr(key, "__index__") and not isinstance(key, bool):
            return b"%d" % operator.index(key)
    except (TypeError, ValueError):
        pass
    what = "null" if key is None else f"of type {type(key).__name__}"
    if isinstance(key, str):
        what = "text with a lone surrogate, which has no UTF-8"
    raise InvalidKeyError(
        f"the key at position {position} is {what}: a key is text, bytes or an integer",
        problem={"code": "invalid_key", "position": position},
    )


def check_batch(keys: Any) -> Iterable[Any]:
    """Return the keys as an iterable, or refuse what only looks like a batch."""
    if type(keys) is list:
        return keys
    if isinstance(keys, str | bytes | bytearray | memoryview):
        raise InvalidKeyError(
            f"expected an iterable of keys, not the single key {reprlib.repr(keys)}: "
            "put it in a list"
        )
    return read_column(keys)


def single(key: object) -> tuple[bytes, str]:
    """Return the body of a request for one key, and its content type."""
    data = key_bytes(key)
    if _are_plain_lines(line := data + b"\n", 1):
        return line, _LINES
    return _with_length(data), _PREFIXED


def chunks(keys: Iterable[Any], first_position: int = 0) -> Iterator[Chunk]:
    """Yield at least one chunk, so that even an empty batch learns of a missing filter."""
    pieces: list[_Piece] = []
    count = size = 0
    nothing_sent = True
    for piece in _pieces(keys, first_position):
        pieces.append(piece)
        count, size = count + len(piece.keys), size + len(piece.joined)
        if count >= CHUNK_KEYS or size >= CHUNK_BYTES:
            yield _chunk(pieces, count)
            pieces, count, size, nothing_sent = [], 0, 0, False
    if pieces or nothing_sent:
        yield _chunk(pieces, count)


async def gather_parts(keys: AsyncIterable[Key]) -> AsyncIterator[list[Key]]:
    part: list[Key] = []
    size = 0
    async for key in keys:
        if len(part) == CHUNK_KEYS or size >= CHUNK_BYTES:
            yield part
            part, size = [], 0
        part.append(key)
        size += len(key) if isinstance(key, str | bytes) else 0
    yield part


def booleans(bitmap: bytes, count: int) -> list[bool]:
    flags: list[bool] = []
    for byte in bitmap:
        flags += _FLAGS_OF_BYTE[byte]
    del flags[count:]
    return flags


def flag_bytes(bitmap: bytes, count: int) -> bytearray:
    """Return a byte of 0 or 1 for each key, which is how numpy holds booleans."""
    numpy = import_module("numpy")
    return bytearray(numpy.unpackbits(numpy.frombuffer(bitmap, "u1"), None, count, "little"))


def _parts(keys: Iterable[Any]) -> Iterator[list[Any]]:
    if isinstance(keys, Column):
        return chain.from_iterable(map(_parts, keys.parts()))
    if type(keys) is list:  # slicing is several times quicker
        return (keys[at : at + PIECE_KEYS] for at in range(0, len(keys), PIECE_KEYS))
    iterator = iter(keys)
    return iter(lambda: list(islice(iterator, PIECE_KEYS)), [])


def _pieces(keys: Iterable[Any], position: int) -> Iterator[_Piece]:
    if type(keys) is list and _looks_like_one_chunk(keys):  # Slicing takes as long as joining.
        piece = _join(keys, position)
        if len(piece.joined) <= CHUNK_BYTES:
            yield piece
            return
    for part in _parts(keys):
        piece = _join(part, position)
        if len(piece.joined) <= CHUNK_BYTES:
            yield piece
        else:
            yield from (_join([key], position) for key in piece.keys)
        position += len(part)


def _looks_like_one_chunk(keys: list[Any]) -> bool:
    sample = keys[::PIECE_KEYS] if len(keys) <= CHUNK_KEYS else []
    sizes = [len(key) if isinstance(key, str | bytes) else 0 for key in sample]
    return len(sizes) > 1 and sum(sizes) * PIECE_KEYS <= CHUNK_BYTES


def _join(keys: list[Any], position: int) -> _Piece:
    try:
        return _Piece(keys, "\n".join(keys).encode())
    except (TypeError, UnicodeEncodeError):
        pass
    types = set(map(type, keys))
    if types == {int}:
        with suppress(ValueError):  # Python refuses to print thousands of digits.
            return _Piece(keys, (b"%d\n" * len(keys))[:-1] % tuple(keys))
    if types != {bytes}:  # bytes.join would take any buffer, a numpy number's among them.
        keys = [key_bytes(key, at) for at, key in enumerate(keys, position)]
    return _Piece(keys, b"\n".join(keys))


def _chunk(pieces: list[_Piece], count: int) -> Chunk:
    """Encode keys as lines, which is quickest, or with length prefixes if one could be misread."""
    lines = b"\n".join([*(joined for _, joined in pieces), b""])
    if _are_plain_lines(lines, count):
        return Chunk(lines, _LINES, count, pieces)
    encoded = (key if type(key) is bytes else key_bytes(key) for keys, _ in pieces for key in keys)
    return Chunk(b"".join(map(_with_length, encoded)), _PREFIXED, count, pieces)


def _are_plain_lines(lines: bytes, count: int) -> bool:
    """Return whether the server reads these lines as exactly the keys that they were made from."""
    return (
        lines.count(_LF) == count and _CR not in lines and not lines.startswith(_BYTE_ORDER_MARKS)
    )


def _with_length(key: bytes) -> bytes:
    return len(key).to_bytes(4, "little") + key
