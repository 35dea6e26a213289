"""Translates Redis's glob patterns to regular expressions."""

import re

from vsbbf.resp.replies import CommandError

MAX_PATTERN_BYTES = 1024

_TOKEN = re.compile(rb"\[(\^?)((?:\\.|[^\]])*+)\]?|\\(.)|(.)", re.S)
_MEMBER = re.compile(rb"\\(.)|(.)-(.)|(.)", re.S)


def compile_glob(pattern: bytes) -> re.Pattern[bytes]:
    """Compile a glob pattern, for use with `fullmatch`."""
    if len(pattern) > MAX_PATTERN_BYTES:
        raise CommandError(f"ERR the pattern is over the limit of {MAX_PATTERN_BYTES} bytes")
    parts = [b""]
    for token in _TOKEN.finditer(pattern):
        negated, members, escaped, plain = token.groups()
        if plain == b"*":
            parts.append(b"")
        elif members is not None:
            parts[-1] += _one_of(members, bool(negated))
        else:
            parts[-1] += b"." if plain == b"?" else re.escape(escaped or plain)
    # The earliest match of a part between stars is as good as any, so nothing needs to backtrack.
    middle = b"".join(b"(?>.*?%s)" % part for part in parts[1:-1])
    return re.compile(parts[0] + (middle + b".*" + parts[-1] if len(parts) > 1 else b""), re.S)


def _one_of(members: bytes, negated: bool) -> bytes:
    values: set[int] = set()
    for escaped, low, high, plain in _MEMBER.findall(members):
        ends = escaped + low + high + plain
        values.update(range(min(ends), max(ends) + 1))
    chosen = [value for value in range(256) if (value in values) != negated]
    return b"[%s]" % b"".join(b"\\x%02x" % value for value in chosen) if chosen else b"(?!)"
