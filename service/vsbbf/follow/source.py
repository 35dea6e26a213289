"""Parses `--follow NAME=URL`. No message here repeats the URL, which may hold a password."""

import re
import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from vsbbf.errors import Error, quote
from vsbbf.filter.spec import DEFAULT_ERROR_RATE, parse_error_rate
from vsbbf.store.names import check_name

_FORM = "--follow must be like users=redis://host:6379/0?prefix=user:"
_PARAMETERS = ("prefix", "error_rate", "ca_file")


@dataclass(frozen=True, slots=True)
class Source:
    """Says which store a filter follows, and how to reach it."""

    name: str
    shown: str
    """This is the URL without its credentials."""
    host: str
    port: int
    database: int
    prefix: bytes
    error_rate: float
    tls: ssl.SSLContext | None
    user: bytes
    password: bytes | None = field(repr=False)


def parse_source(text: str) -> Source:
    match = re.fullmatch(r"((?:(?!://).)*?)=(rediss?://[^#\s]*)", text, re.S)
    if match is None:
        raise Error(f"{_FORM} Percent-encode a space or # in the URL")
    name = check_name(match[1])
    malformed = Error(
        f"the URL of {quote(name)} is malformed, or its password needs percent-encoding: {_FORM}"
    )
    try:
        url = urlsplit(match[2])
        port = url.port or 6379
    except ValueError:
        raise malformed from None
    pairs = [each.partition("=") for each in url.query.split("&") if each]
    options = {key: value for key, _, value in pairs}
    if not url.hostname or not re.fullmatch(r"(/[0-9]{0,9})?", url.path) or "@" in "".join(options):
        raise malformed
    if len(options) < len(pairs) or not options.keys() <= {*_PARAMETERS}:
        raise Error(f"the URL of {quote(name)} takes only {', '.join(_PARAMETERS)}, each once")
    if options.get("prefix", "").endswith("*"):
        raise Error(
            f"the prefix of {quote(name)} is no pattern: leave the * out, or write it as %2A"
        )
    if "ca_file" in options and url.scheme != "rediss":
        raise Error(f"the ca_file of {quote(name)} needs rediss://")
    try:
        error_rate = parse_error_rate(float(options.get("error_rate", DEFAULT_ERROR_RATE)))
        ca_file = unquote(options.get("ca_file", "")) or None
        tls = ssl.create_default_context(cafile=ca_file) if url.scheme == "rediss" else None
    except (ValueError, OSError) as error:
        raise Error(f"the error_rate or ca_file of {quote(name)} is unusable: {error}") from None
    return Source(
        name=name,
        shown=url._replace(netloc=url.netloc.rpartition("@")[2]).geturl(),
        host=url.hostname,
        port=port,
        database=int(url.path[1:] or 0),
        prefix=unquote_to_bytes(options.get("prefix", "")),
        error_rate=error_rate,
        tls=tls,
        user=unquote_to_bytes(url.username or "default"),
        password=None if "@" not in url.netloc else unquote_to_bytes(url.password or ""),
    )
