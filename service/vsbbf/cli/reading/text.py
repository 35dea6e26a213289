"""Decodes bytes to text whose lines all end in a line feed."""

import codecs
from collections.abc import Iterator
from itertools import chain

from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, Tally, UnreadableError

_ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BOM = "\ufeff"
_DOS_END = "\x1a"


def decode(blocks: Iterator[bytes], wanted: str | None, tally: Tally) -> Iterator[str]:
    first = next(blocks)
    declared = next((name for bom, name in _ENCODING_BY_BOM.items() if first.startswith(bom)), None)
    encoding = declared or wanted or "utf-8"
    if not declared:
        _check_without_bom(first, wanted, tally)
    decoder = codecs.getincrementaldecoder(encoding)()
    lines, last = 1, "\n"
    for block, is_end in chain(((each, False) for each in chain([first], blocks)), [(b"", True)]):
        try:
            raw = decoder.decode(block, is_end)
        except UnicodeError as error:
            raise _undecodable(error, encoding, lines) from None
        text = raw.removeprefix("\n") if last == "\r" else raw
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if _BOM in text:  # also where files were joined
            text = text.replace("\n" + _BOM, "\n").lstrip(_BOM if last in "\r\n" else "")
        if (at := text.find("\0")) >= 0:
            raise UnreadableError(
                "a NUL byte: this is no text, or it needs --encoding utf-16-le or utf-16-be",
                lines + text.count("\n", 0, at),
            )
        lines, last = lines + text.count("\n"), raw[-1:] or last
        if text:
            yield text


def whole_lines(texts: Iterator[str]) -> Iterator[list[str]]:
    """Yield blocks of lines without their ends."""
    rest, done = "", 0
    for text in texts:
        lines = (rest + text).split("\n")
        rest = lines.pop()
        done += len(lines)
        if len(rest) > MAX_RECORD_CHARS:
            raise UnreadableError(
                f"a line is over the limit of {MAX_RECORD_CHARS:,} characters", done + 1
            )
        if lines:
            yield lines
    if rest := rest.removesuffix(_DOS_END):
        yield [rest]


def _check_without_bom(first: bytes, wanted: str | None, tally: Tally) -> None:
    if wanted is None or first.isascii() or codecs.lookup(wanted).name.startswith("utf"):
        return
    try:
        codecs.getincrementaldecoder("utf-8")().decode(first)
    except UnicodeError:
        return
    tally.warn(
        "encoding", f"this looks like UTF-8, and --encoding {wanted} would garble its accents"
    )


def _undecodable(error: UnicodeError, encoding: str, lines: int) -> UnreadableError:
    if not isinstance(error, UnicodeDecodeError):
        return UnreadableError(f"this is not {encoding} ({error}): choose another --encoding")
    before = error.object[: error.start].decode(encoding, "ignore").replace("\r\n", "\n")
    return UnreadableError(
        f"the byte 0x{error.object[error.start]:02x} is not {encoding}: name the file's encoding, "
        "such as --encoding cp1252 for Western European Windows",
        lines + before.count("\n") + before.count("\r"),
    )
