"""Hashes Python objects to digests."""

import operator
import sys
from collections.abc import Iterable
from itertools import islice
from uuid import UUID

from vsbbf import kernel
from vsbbf.errors import InvalidKeyError, TooLargeError, quote
from vsbbf.kernel.buffers import DIGEST_BYTES, Key
from vsbbf.scheduling.steps import SLICE_KEYS

LONE_SURROGATE = "text with a lone surrogate, which has no UTF-8"


def digest_list(
    keys: list[object], first_position: int = 0, max_key_bytes: int = sys.maxsize
) -> bytes:
    digests = kernel.hash_keys(keys, max_key_bytes)
    if digests is None:
        plain: list[object] = []
        for position, key in enumerate(keys, first_position):
            if len(data := _as_bytes(position, key)) > max_key_bytes:
                raise long_key(position, max_key_bytes)
            plain.append(data)
        digests = kernel.hash_keys(plain)
        assert digests is not None
    return digests


def digest_all(keys: Iterable[Key]) -> bytes | bytearray:
    """Hash every key before any is used, so that a bad one leaves nothing half applied."""
    if isinstance(keys, str | bytes | bytearray | memoryview):
        raise InvalidKeyError(
            f"expected an iterable of keys, not the single key {quote(keys)}: put it in a list"
        )
    if isinstance(keys, list):
        return digest_list(keys)
    digests = bytearray()
    iterator = iter(keys)
    while part := list[object](islice(iterator, SLICE_KEYS)):
        digests += digest_list(part, len(digests) // DIGEST_BYTES)
    return digests


def invalid_key(position: int, what: str) -> InvalidKeyError:
    return InvalidKeyError(
        f"the key at position {position} is {what}: a key is text, bytes or an integer",
        position=position,
    )


def long_key(position: int, max_key_bytes: int) -> TooLargeError:
    return TooLargeError(
        f"the key at position {position} is over the limit of {max_key_bytes:,} bytes "
        "(--max-key-size): send a hash of it",
        position=position,
        limit=max_key_bytes,
    )


def _as_bytes(position: int, key: object) -> bytes:
    if isinstance(key, str):
        try:
            return str.encode(key)
        except UnicodeEncodeError:
            raise invalid_key(position, LONE_SURROGATE) from None
    if isinstance(key, bytes):
        return bytes(key)
    if isinstance(key, UUID):
        return UUID.__str__(key).encode()
    if hasattr(key, "__index__") and not isinstance(key, bool):
        try:
            return b"%d" % operator.index(key)
        except (TypeError, ValueError):
            pass
    raise invalid_key(position, f"{quote(key)} ({type(key).__name__})")
