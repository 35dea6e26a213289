"""Decodes bytes to text whose lines all end in a line feed, and cuts that into lines."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, InputFile, UnreadableError
from vsbbf.errors import quote

_ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BOM = "\ufeff"
_DOS_END = "\x1a"
_KEEP_BYTES = "--bytes to take the keys' bytes as they are"


def decode(blocks: Iterator[bytes], source: InputFile) -> Iterator[str]:
    """Yield the text. With -0 it is left as it is, since a key may then hold any line end."""
    flags, first = source.flags, next(blocks, b"")
    marks = {} if flags.null else _ENCODING_BY_BOM
    marked = next((name for bom, name in marks.items() if first.startswith(bom)), None)
    encoding = codecs.lookup(marked or flags.encoding or "utf-8").name
    is_raw = source.allows_raw_bytes and encoding == "utf-8"
    source.understood["encoding"] = (
        "raw bytes" if is_raw else f"{encoding}, by its byte-order mark" if marked else encoding
    )
    if flags.null and b"\0" not in first and first.count(b"\n") > 1:
        source.warn("null", "this has lines but no NULs, so -0 makes one key of it all")
    elif is_raw and not flags.null and (on_nuls := _advice_on_nuls(first)):
        source.warn("null", f"--bytes leaves NUL bytes inside the keys: {on_nuls}")
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if is_raw else "strict")
    lines, last, is_known = 1, "\n", bool(marked)
    for block, is_end in chain(((each, False) for each in chain([first], blocks)), [(b"", True)]):
        if not encoding.startswith("utf") and _is_mostly_utf8(block):
            source.warn(
                "encoding",
                f"this looks like UTF-8, and --encoding {flags.encoding} would garble its accents: "
                "if a stray byte is in the way, pass --bytes instead",
            )
        try:
            raw = decoder.decode(block, is_end)
        except UnicodeError as error:
            raise _undecodable(error, encoding, is_known, first, lines) from None
        text = raw if flags.null else _with_plain_line_ends(raw, last)
        if not (is_raw or flags.null) and (at := text.find("\0")) >= 0:
            advice = _advice_on_nuls(first) or f"this is no text, or is damaged: pass {_KEEP_BYTES}"
            raise UnreadableError(f"a NUL byte: {advice}", lines + text.count("\n", 0, at))
        lines, last = lines + text.count("\n"), raw[-1:] or last
        is_known |= encoding == "utf-8" and not raw.isascii()
        if text:
            yield text


def skip_lines(texts: Iterator[str], source: InputFile) -> Iterator[str]:
    left, line_end = source.line_offset, source.flags.line_end
    for text in texts:
        if left:
            *skipped, rest = text.split(line_end, left)
            left -= len(skipped)
            text = "" if left else rest
        if text:
            yield text


def whole_lines(texts: Iterator[str], source: InputFile) -> Iterator[list[str]]:
    """Yield blocks of lines without their ends."""
    rest, done = "", source.line_offset
    for text in texts:
        lines = (rest + text).split(source.flags.line_end)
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


def _with_plain_line_ends(text: str, previous_char: str) -> str:
    text = text.removeprefix("\n") if previous_char == "\r" else text
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if _BOM in text:  # also where files were joined
        text = text.replace("\n" + _BOM, "\n").lstrip(_BOM if previous_char in "\r\n" else "")
    return text


def _is_mostly_utf8(data: bytes) -> bool:
    """Return whether what is beyond ASCII is UTF-8 at least as often as not."""
    if data.isascii():
        return False
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd")


def _advice_on_nuls(start: bytes) -> str | None:
    """Return what the NUL bytes at the start of a file mean, if they follow a pattern."""
    if b"\0" not in start:
        return None
    are_separators = b"\0\0" not in start and start.count(b"\0") >= start.count(b"\n")
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        with suppress(UnicodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(start)
            if "\0" not in text and ("\n" in text or "\r" in text):
                return f"this is {encoding} without a byte-order mark: pass --encoding {encoding}"
            if "\0" not in text and text.isascii() and len(text) > 1:
                return f"pass -0 if NULs separate the keys, or else --encoding {encoding}"
    return (
        "NULs separate the keys, as `find -print0` writes them: pass -0" if are_separators else None
    )


def _undecodable(
    error: UnicodeError, encoding: str, is_known: bool, start: bytes, lines: int
) -> UnreadableError:
    """Explain a decoding error. With `is_known`, the text so far has proved the encoding right."""
    if not isinstance(error, UnicodeDecodeError):
        return UnreadableError(f"this is not {encoding} ({error}): choose another --encoding")
    data, at = error.object, error.start
    if encoding != "utf-8":
        advice = "the file is damaged here" if is_known else "choose another --encoding"
    elif on_nuls := _advice_on_nuls(start):
        advice = on_nuls
    elif is_known or _is_mostly_utf8(data):
        advice = f"the rest is, so mend this line, or pass {_KEEP_BYTES}"
    else:
        nearby = re.split(b"[\r\n]", data[max(at - 30, 0) : at])[-1] + data[at : at + 30]
        shown = quote(nearby.splitlines()[0].decode("cp1252", "replace"))
        advice = (
            f"name the file's encoding (with --encoding cp1252, this reads {shown}), or pass "
            f"{_KEEP_BYTES}"
        )
    before = data[:at].decode(encoding, "ignore").replace("\r\n", "\n")
    return UnreadableError(
        f"the byte 0x{data[at]:02x} is not {encoding}: {advice}",
        lines + before.count("\n") + before.count("\r"),
    )
