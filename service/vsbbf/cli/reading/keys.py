"""Turns a command's files into batches of keys: it chooses a reader, and cleans as asked."""

import re
import stat
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, compress
from operator import ne
from pathlib import Path

from vsbbf.cli.app import ExitError, say
from vsbbf.cli.flags import FileFlags, Format
from vsbbf.cli.reading.batches import KeyBatch, Tally, UnreadableError
from vsbbf.cli.reading.json_values import read_json
from vsbbf.cli.reading.raw import read_bytes
from vsbbf.cli.reading.table import read_table
from vsbbf.cli.reading.text import decode, whole_lines
from vsbbf.errors import quote

_STDIN = Path("-")
_JSON = re.compile(r"""\s*(?:\{\s*"|\[\s*(?:["{]|\]\s*\Z|-?\d+\s*(?:,|\]\s*\Z)))""")
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|html|table)", re.I)
_ASCII_SPACES = " \t\r\v\f\x1c\x1d\x1e\x1f"
_SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons"}


def read_keys(
    flags: FileFlags, keys: list[str] | None, tally: Tally, keep_records: bool = False
) -> Iterator[KeyBatch]:
    """Check the flags and that the files exist, and return an iterator that reads them."""
    flags, paths = _checked(flags), flags.files or [_STDIN]
    if keys:
        if flags.files:
            raise ExitError("give either files or --key", 2)
        return iter([_clean(KeyBatch(keys, len(keys), file="--key"), flags, tally, False)])
    statuses = [path.stat() for path in paths if path != _STDIN]
    if len(statuses) == len(paths) and all(stat.S_ISREG(each.st_mode) for each in statuses):
        tally.total_bytes = sum(each.st_size for each in statuses)
    if _STDIN in paths and sys.stdin.isatty():
        tally.is_typed = True
        say("type one key on each line, and Ctrl-D at the end")
    return chain.from_iterable(_read_file(path, flags, tally, keep_records) for path in paths)


def _checked(flags: FileFlags) -> FileFlags:
    try:
        b"a".decode(flags.encoding or "utf-8", "ignore")
    except (LookupError, UnicodeError):
        raise ExitError(
            f"there is no encoding {quote(flags.encoding)}: try cp1252 or utf-16", 2
        ) from None
    delimiter = "\t" if flags.delimiter in ("tab", r"\t") else flags.delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ExitError("--delimiter must be one character, or tab", 2)
    if flags.format == Format.lines and (flags.column or delimiter):
        raise ExitError("--format lines has no columns", 2)
    return replace(flags, delimiter=delimiter)


def _read_file(
    path: Path, flags: FileFlags, tally: Tally, keep_records: bool
) -> Iterator[KeyBatch]:
    label = "stdin" if path == _STDIN else str(path)
    with ExitStack() as stack:
        descriptor = 0 if path == _STDIN else stack.enter_context(path.open("rb", 0)).fileno()
        try:
            texts = decode(read_bytes(descriptor, tally), flags.encoding, tally)
            if (first := next(texts, None)) is None:
                return
            format = flags.format or _guess_format(path, first, flags, tally, keep_records)
            for batch in _batches(chain([first], texts), format, flags, tally, keep_records):
                batch.file = label
                if (batch := _clean(batch, flags, tally, keep_records)).keys or batch.heading:
                    yield batch
        except UnreadableError as error:
            place = f"{label}, line {error.line:,}" if error.line else label
            raise ExitError(f"{place}: {error}") from None


def _guess_format(
    path: Path, start: str, flags: FileFlags, tally: Tally, any_lines: bool
) -> Format:
    """Guess a file's format. With `any_lines`, whole lines are wanted unless a column is."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    named = {"tab": "tsv", "ndjson": "jsonl"}.get(suffix, suffix)
    is_json = named in ("json", "jsonl") or bool(_JSON.match(start))
    if _MARKUP.match(start) and (flags.column or named in ("xls", "xlsx", "csv")):
        raise UnreadableError("this is HTML or XML: save it as CSV")
    if flags.column is not None or flags.delimiter or flags.header:
        return (
            Format.json
            if is_json and not flags.delimiter
            else Format.tsv
            if named == "tsv"
            else Format.csv
        )
    if any_lines and named != "json":
        return Format.lines
    if named in ("csv", "tsv", "json", "jsonl"):
        return Format(named)
    if is_json:
        raise UnreadableError(
            "this looks like JSON: pass --format json, --column for a field, or --format lines"
        )
    lines = [line for line in start[:20_000].split("\n")[:-1] if line][:20]
    if lines and all(len(line) > 1 and line[0] == line[-1] == '"' for line in lines):
        tally.warn("quotes", "the keys keep their quotes: pass --format csv to remove them")
    for separator, what in _SEPARATORS.items():
        if len(lines) > 1 and all(separator in line for line in lines):
            tally.warn(
                "table",
                f"the lines have {what}, and are taken whole: pass --column if this is a table, "
                "or --format lines",
            )
    return Format.lines


def _batches(
    texts: Iterator[str], format: Format, flags: FileFlags, tally: Tally, keep_records: bool
) -> Iterator[KeyBatch]:
    if format in (Format.json, Format.jsonl):
        yield from read_json(texts, flags.column, keep_records)
    elif format in (Format.csv, Format.tsv):
        yield from read_table(whole_lines(texts), format, flags, tally, keep_records)
    else:
        done = 0
        for lines in whole_lines(texts):
            yield KeyBatch(lines, done := done + len(lines))


def _clean(batch: KeyBatch, flags: FileFlags, tally: Tally, keep_records: bool) -> KeyBatch:
    keys, records = batch.keys, batch.records or (batch.keys if keep_records else None)
    joined = "\n".join(keys)
    if _may_have_spaces(joined, len(keys)) or not all(keys):
        keys, records = _clean_spaces(keys, records, flags, tally)
        joined = "\n".join(keys)
    if flags.lower:
        keys = list(map(str.lower, keys))
    if "=" in joined and (formula := re.search(r'^=".*"$', joined, re.M)):
        tally.warn(
            "formula",
            f"keys such as {quote(formula[0])} are Excel formulas, and are taken as written",
        )
    if not joined.isascii():
        keys = _clean_unicode(keys, joined, flags, tally)
    return replace(batch, keys=keys, records=records)


def _may_have_spaces(joined: str, keys: int) -> bool:
    """Return whether any key may need trimming. This is far quicker than stripping each."""
    plain = joined.isascii() and not any(space in joined for space in _ASCII_SPACES)
    return not plain or joined.count("\n") >= keys


def _clean_spaces(
    keys: list[str], records: list[str] | None, flags: FileFlags, tally: Tally
) -> tuple[list[str], list[str] | None]:
    trimmed = list(map(str.strip, keys))
    if not all(trimmed):
        tally.empty += trimmed.count("")
        keys, records = list(compress(keys, trimmed)), records and list(compress(records, trimmed))
        trimmed = list(filter(None, trimmed))
    if not (flags.trim or tally.has_warned("spaces")) and keys != trimmed:
        padded = next(compress(keys, map(ne, keys, trimmed)))
        tally.warn(
            "spaces",
            f"keys such as {quote(padded)} keep their surrounding spaces: pass --trim to remove "
            "them",
        )
    return trimmed if flags.trim else keys, records


def _clean_unicode(keys: list[str], joined: str, flags: FileFlags, tally: Tally) -> list[str]:
    if re.search("[\ud800-\udfff]", joined):
        raise ExitError("a key is not valid Unicode: it has a lone surrogate")
    if unicodedata.is_normalized("NFC", joined):
        return keys
    if flags.nfc:
        return [unicodedata.normalize("NFC", key) for key in keys]
    tally.warn(
        "nfc",
        "some keys have accents as separate characters, unlike typed ones: pass --nfc to compose "
        "them",
    )
    return keys
