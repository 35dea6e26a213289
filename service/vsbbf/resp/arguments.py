"""Reads a command's arguments one by one, so that a million keys need no million objects."""

import re
from collections.abc import Iterator

from vsbbf import kernel
from vsbbf.kernel.buffers import DIGEST_BYTES
from vsbbf.kernel.keys import long_key
from vsbbf.resp.replies import CommandError
from vsbbf.scheduling.steps import SLICE_KEYS

_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_NUMBER = re.compile(
    rb"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?|inf(?:inity)?)", re.I
)

NOT_AN_INTEGER = "ERR value is not an integer or out of range"


def decode_name(argument: bytes) -> str:
    """Decode a name. Bytes that are not UTF-8 become lone surrogates, which the store refuses."""
    return argument[:1024].decode(errors="surrogateescape")


class Arguments:
    """This is a cursor over one command's bulk strings, which are known to be well-formed."""

    __slots__ = ("_at", "_data", "left")

    def __init__(self, data: bytes | bytearray, count: int) -> None:
        self.left = count
        self._data = data
        self._at = 0

    @property
    def size_bytes(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[bytes]:
        while self.left:
            yield self.next()

    def next(self) -> bytes:
        start = self._data.index(b"\n", self._at) + 1
        end = start + int(self._data[self._at + 1 : start])
        self._at, self.left = end + 2, self.left - 1
        return bytes(memoryview(self._data)[start:end])

    def peek(self) -> bytes:
        place = self._at, self.left
        argument = self.next()
        self._at, self.left = place
        return argument

    def name(self) -> str:
        return decode_name(self.next())

    def option(self) -> bytes:
        return self.next()[:128].upper()

    def integer(self, error_text: str = NOT_AN_INTEGER) -> int:
        return parse_integer(self.next(), error_text)

    def number(self, error_text: str) -> float:
        argument = self.next()
        if len(argument) > 1024 or not _NUMBER.fullmatch(argument):
            raise CommandError(error_text)
        return float(argument)

    def digests(self, max_key_bytes: int) -> Iterator[bytes]:
        """Yield the digests of all the arguments that are left, a slice at a time."""
        position = 0
        while self.left:
            digests, self._at = kernel.hash_arguments(
                self._data, self._at, SLICE_KEYS, max_key_bytes
            )
            if not digests:
                raise long_key(position, max_key_bytes)
            position += len(digests) // DIGEST_BYTES
            self.left -= len(digests) // DIGEST_BYTES
            yield digests


def parse_integer(argument: bytes, error_text: str = NOT_AN_INTEGER) -> int:
    if not _INTEGER.fullmatch(argument) or not -(2**63) <= int(argument) < 2**63:
        raise CommandError(error_text)
    return int(argument)
