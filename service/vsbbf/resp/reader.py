"""Turns a connection's bytes into commands. No I/O happens here."""

import re
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

from vsbbf import kernel
from vsbbf.kernel.buffers import Bytes
from vsbbf.limits import MAX_HEAD_BYTES, Limits
from vsbbf.resp.arguments import Arguments
from vsbbf.resp.replies import CommandError, shown
from vsbbf.scheduling.steps import SLICE_KEYS
from vsbbf.units import format_size

MAX_OTHER_ARGUMENTS = 16
"""A command may have this many arguments beside its keys."""

_Hashed: TypeAlias = tuple[int, bytes, bytes, bytes, int]

_COUNT = re.compile(rb"\*(0|-?[1-9][0-9]{0,9})\r\n")
_BLANK = re.compile(rb"(?:[^\S\n]*+\n|\*(?:0|-[1-9][0-9]{0,9})\r\n)++")
_LENGTH = re.compile(rb"\$(0|[1-9][0-9]{0,9})\r\n")
_UNFINISHED_NUMBER = re.compile(rb"[*$]-?[0-9]{0,10}\r?")
# A web page can make a browser send any body to this port, in HTTP or inside a TLS greeting.
_FOREIGN = re.compile(rb"\x16|\s*(?:post\s|host:|\S+\s+\S+\s+HTTP/\d)", re.I)
_INLINE_ARGUMENT = re.compile(
    rb"""\s*+([^\s"']*+)(?:"((?:[^"\\]|\\.)*+)"|'((?:\\'|[^'])*+)')?(?:\s++|\Z)""", re.S
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.S)
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


class BatchKind(IntEnum):
    """Says what the commands of a batch do. The kernel's `hash_commands` has the same numbers."""

    BF_EXISTS = 0
    BF_ADD = 1
    SISMEMBER = 2
    SADD = 3
    SREM = 4


BATCH_COMMAND_NAMES = [kind.name.lower().replace("_", ".") for kind in BatchKind]
"""For each kind, this command stands for a batch in the table and in the metrics."""


@dataclass(slots=True)
class CommandBatch:
    """A batch is consecutive commands that all do the same to one filter.

    `reply_lengths` has a native u32 for each command: its number of keys, or 0 if its reply is a
    single value and not an array.
    """

    kind: int
    """This is a `BatchKind`."""
    name: bytes
    digests: Bytes
    reply_lengths: bytes

    @property
    def commands(self) -> int:
        return len(self.reply_lengths) // 4

    @property
    def size_bytes(self) -> int:
        return len(self.name) + len(self.digests) + len(self.reply_lengths)


class ProtocolError(CommandError):
    """The rest of the stream cannot be trusted."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"ERR Protocol error: {cause}")


class ForeignProtocolError(ProtocolError):
    """The peer speaks another protocol, and gets no answer."""


class CommandReader:
    """Takes whole commands from the front of `buffer`, to which the connection appends."""

    def __init__(self, limits: Limits) -> None:
        self.buffer = bytearray()
        self._limits = limits
        self.max_keys = min(SLICE_KEYS, limits.max_batch_keys)
        self._may_be_batch = True
        """This is False once the first command in the buffer has been tried as a batch."""
        self._argument_count = self._arguments_left = 0
        """Once a command's first line is read, these count its arguments and those yet to come."""
        self._checked = 0
        """The arguments of that command which have arrived whole end at this offset."""

    @property
    def is_between_commands(self) -> bool:
        return not (self.buffer or self._argument_count)

    def next(self, trusted: bool = True) -> CommandBatch | Arguments | None:
        """Return the next batch or command, or None until more has arrived.

        A peer that is not trusted, because it has not logged in, may send only small commands.
        """
        if not self._argument_count and (blank := _BLANK.match(self.buffer)):
            del self.buffer[: blank.end()]
            self._may_be_batch = True
        if self.buffer and self._may_be_batch:
            found = kernel.hash_commands(self.buffer, 0, self.max_keys, self._limits.max_key_bytes)
            if batch := self.take_batch(found, trusted):
                return batch
        command = self._next_command(trusted)
        self._may_be_batch = command is not None or self.is_between_commands
        return command

    def take_batch(self, found: _Hashed | None, trusted: bool = True) -> CommandBatch | None:
        """Take the commands that `hash_commands` has found at the start of the buffer."""
        if found:
            kind, name, digests, reply_lengths, end = found
            if end <= (self._limits.max_body_bytes if trusted else MAX_HEAD_BYTES):
                del self.buffer[:end]
                return CommandBatch(kind, name, digests, reply_lengths)
        self._may_be_batch = False
        return None

    def _next_command(self, trusted: bool) -> Arguments | None:
        """Take one command of any kind once it is whole, and raise as soon as it cannot be."""
        buffer = self.buffer
        max_bytes = self._limits.max_body_bytes if trusted else MAX_HEAD_BYTES
        if not self._argument_count:
            if not buffer:
                return None
            if buffer[0] != ord("*"):
                return self._inline()
            if not self._begin_array():
                return None

        self._checked, self._arguments_left = kernel.skip_arguments(
            buffer, self._checked, self._arguments_left
        )
        if self._checked + (self._arguments_left and self._awaited_bytes()) > max_bytes:
            raise ProtocolError(
                f"invalid bulk length: the command is over the limit of {format_size(max_bytes)} "
                + ("(--max-body)" if trusted else "before AUTH")
            )
        if self._arguments_left:
            return None
        if self._checked > len(buffer) // 2:  # copy the smaller part
            data, self.buffer = buffer, buffer[self._checked :]
            del data[self._checked :]
        else:
            data = buffer[: self._checked]
            del buffer[: self._checked]
        count, self._argument_count, self._checked = self._argument_count, 0, 0
        return Arguments(data, count)

    def _begin_array(self) -> bool:
        count = _COUNT.match(self.buffer)
        if count is None:
            if _UNFINISHED_NUMBER.fullmatch(self.buffer):
                return False
            raise ProtocolError("invalid multibulk length")
        arguments, most = int(count[1]), self._limits.max_batch_keys
        if arguments > most + MAX_OTHER_ARGUMENTS:
            raise ProtocolError(
                f"invalid multibulk length: over the limit of {most:,} keys (--max-batch-keys)"
            )
        del self.buffer[: count.end()]
        self._argument_count = self._arguments_left = arguments
        return True

    def _awaited_bytes(self) -> int:
        """Return the size that the first incomplete argument declares."""
        buffer, at = self.buffer, self._checked
        if at < len(buffer) and buffer[at] != ord("$"):
            raise ProtocolError(f"expected '$', got '{shown(bytes(buffer[at : at + 1]))}'")
        if length := _LENGTH.match(buffer, at):
            end = length.end() + int(length[1]) + 2
            if end <= len(buffer):
                raise ProtocolError("a bulk string is longer than it says")
            return end - at
        if at < len(buffer) and not _UNFINISHED_NUMBER.fullmatch(buffer, at):
            raise ProtocolError("invalid bulk length")
        return 0

    def _inline(self) -> Arguments | None:
        end = self.buffer.find(b"\n", 0, MAX_HEAD_BYTES)
        if _FOREIGN.match(self.buffer, 0, max(end, 1)):
            raise ForeignProtocolError("this port speaks the Redis protocol")
        if end < 0:
            if len(self.buffer) >= MAX_HEAD_BYTES:
                raise ProtocolError("too big inline request")
            return None
        arguments = _split(bytes(self.buffer[:end]).strip())
        del self.buffer[: end + 1]
        return Arguments(
            b"".join(b"$%d\r\n%s\r\n" % (len(argument), argument) for argument in arguments),
            len(arguments),
        )


def _split(line: bytes) -> list[bytes]:
    arguments, at = [], 0
    while at < len(line):
        if (match := _INLINE_ARGUMENT.match(line, at)) is None:
            raise ProtocolError("unbalanced quotes in request")
        plain, double, single = match.groups(b"")
        arguments.append(plain + _ESCAPE.sub(_unescape, double) + single.replace(b"\\'", b"'"))
        at = match.end()
    return arguments


def _unescape(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 16)]) if match[1] else _ESCAPED.get(match[2], match[2])
