"""Encodes values and errors as RESP2 or RESP3."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from vsbbf.errors import Error


class EncodedReply(bytes):
    """These bytes are a reply already, and go out as they are."""


class Verbatim(str):
    """This is text for people, which RESP3 sends as a verbatim string."""


Value: TypeAlias = "bytes | str | int | Sequence[Value] | Mapping[bytes | str, Value] | None"
"""A `str` is a simple string, and so is never a user's text."""

_PREFIXES = {
    "cluster_unavailable": "TRYAGAIN",
    "not_exact": "WRONGTYPE",
    "not_ready": "LOADING",
    "over_budget": "OOM",
    "overloaded": "TRYAGAIN",
    "storage_failed": "MISCONF",
}
_CONTROLS = re.compile(r"[\x00-\x1f\x7f]")


class CommandError(Error):
    """This error's text is the whole reply. Clients match it, so it is Redis's or RedisBloom's."""

    code = "invalid_request"


class AccessDeniedError(CommandError):
    """The peer has not logged in, or its token does not allow the command."""

    code = "unauthorized"


def syntax_error() -> CommandError:
    return CommandError("ERR syntax error")


def wrong_arity(command: str) -> CommandError:
    return CommandError(f"ERR wrong number of arguments for '{command}' command")


def shown(argument: bytes) -> str:
    return argument[:128].decode(errors="replace")


def encode_error(error: Error) -> EncodedReply:
    prefix = "" if isinstance(error, CommandError) else _PREFIXES.get(error.code, "ERR") + " "
    return EncodedReply(
        b"-%s\r\n" % _CONTROLS.sub(" ", f"{prefix}{error}").encode(errors="replace")
    )


def encode(value: Value, resp3: bool) -> bytes:
    match value:
        case EncodedReply():
            return value
        case bytes():
            return b"$%d\r\n%s\r\n" % (len(value), value)
        case Verbatim():
            text = value.encode()
            return b"=" + encode(b"txt:" + text, resp3)[1:] if resp3 else encode(text, resp3)
        case str():
            return b"+%s\r\n" % value.encode()
        case int():
            return b":%d\r\n" % value
        case None:
            return b"_\r\n" if resp3 else b"$-1\r\n"
        case Mapping():
            head = b"%%%d\r\n" % len(value) if resp3 else b"*%d\r\n" % (2 * len(value))
            return head + b"".join(encode(each, resp3) for pair in value.items() for each in pair)
    return b"*%d\r\n" % len(value) + b"".join(encode(each, resp3) for each in value)
