"""Implements c/resp.h in Python. An argument is a bulk string of the Redis protocol."""

import re
from array import array
from itertools import islice
from typing import NamedTuple

import mmh3

from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.scheduling.steps import SLICE_BYTES

_MAX_BATCH_COMMANDS = 1024
_COUNT = re.compile(rb"\*(0|[1-9][0-9]{0,9})\r\n")
_LENGTH = re.compile(rb"\$(0|[1-9][0-9]{0,9})\r\n")

BATCH_COMMANDS = {
    b"BF.EXISTS": (0, True),
    b"BF.MEXISTS": (0, False),
    b"BF.ADD": (1, True),
    b"BF.MADD": (1, False),
    b"SISMEMBER": (2, True),
    b"SMISMEMBER": (2, False),
    b"SADD": (3, False),
    b"SREM": (4, False),
}
"""For each command, this has its `BatchKind` (resp/reader.py) and whether it takes only one key."""


class _Argument(NamedTuple):
    """Holds an argument's bytes, and the offset just after it."""

    value: bytes
    end: int


def skip_arguments(data: bytes | bytearray, start: int, arguments: int, /) -> tuple[int, int]:
    """Pass up to this many whole, well-formed arguments.

    Return the offset, and how many are left.
    """
    while arguments > 0 and (found := _argument(data, start)):
        start, arguments = found.end, arguments - 1
    return start, arguments


def hash_arguments(
    data: bytes | bytearray, start: int, max_keys: int, max_key_bytes: int, /
) -> tuple[bytes, int]:
    """Do as `hash_lines` does, for arguments."""
    digests: list[bytes] = []
    end = start + SLICE_BYTES
    while start < end and len(digests) < max_keys and (found := _argument(data, start)):
        if len(found.value) > max_key_bytes:
            break
        digests.append(mmh3.mmh3_x64_128_digest(found.value))
        start = found.end
    return b"".join(digests), start


def hash_commands(
    data: bytes | bytearray, start: int, max_keys: int, max_key_bytes: int, /
) -> tuple[int, bytes, bytes, bytes, int] | None:
    """Hash consecutive whole commands that all do the same to one filter, within one slice.

    Return their kind, the name, the digests, the length of each command's reply, and the
    offset after them. A length is a native u32, which is 0 for a reply that is not an array.
    """
    data, at = data[start : start + SLICE_BYTES], 0
    subject, digests, reply_lengths = None, b"", array("I")
    while len(reply_lengths) < _MAX_BATCH_COMMANDS and (count := _COUNT.match(data, at)):
        keys, command = int(count[1]) - 2, _argument(data, count.end())
        name = command and _argument(data, command.end)
        if not command or not name or not 0 < keys <= max_keys - len(digests) // DIGEST_BYTES:
            break
        kind, single = BATCH_COMMANDS.get(command.value.upper(), (None, False))
        if kind is None or (single and keys > 1):
            break
        more, after = hash_arguments(data, name.end, keys, max_key_bytes)
        if subject not in (None, (kind, name.value)) or len(more) < keys * DIGEST_BYTES:
            break
        subject, digests, at = (kind, name.value), digests + more, after
        reply_lengths.append(0 if single else keys)
    return subject and (*subject, digests, reply_lengths.tobytes(), start + at)


def encode_replies(flags: Bytes, reply_lengths: bytes, resp3: bool, /) -> bytes:
    """Encode the flags as one reply for each of these lengths."""
    counts = array("I", reply_lengths)
    texts = (b"#f\r\n", b"#t\r\n") if resp3 else (b":0\r\n", b":1\r\n")
    if sum(count or 1 for count in counts) != len(flags):
        raise ValueError("there must be one flag for each key")
    parts, rest = [], iter(flags)
    for count in counts:
        parts.append(b"*%d\r\n" % count if count else b"")
        parts += [texts[flag != 0] for flag in islice(rest, count or 1)]
    return b"".join(parts)


def _argument(data: bytes | bytearray, at: int) -> _Argument | None:
    if length := _LENGTH.match(data, at):
        end = length.end() + int(length[1])
        if data.startswith(b"\r\n", end):
            return _Argument(bytes(data[length.end() : end]), end + 2)
    return None
