"""Turns a command's files into batches of keys, by connecting the stages of reading."""

import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

from vsbbf.cli.app import ExitError, say
from vsbbf.cli.flags import WHITESPACE, FileFlags, Format
from vsbbf.cli.reading import archives, raw
from vsbbf.cli.reading.batches import (
    Cells,
    InputFile,
    KeyBatch,
    RecordOptions,
    Tally,
    UnreadableError,
)
from vsbbf.cli.reading.cleaning import make_keys
from vsbbf.cli.reading.formats import choose_format
from vsbbf.cli.reading.json_fields import read_json
from vsbbf.cli.reading.lists import read_lines, read_list
from vsbbf.cli.reading.parquet import read_parquet
from vsbbf.cli.reading.raw import Container
from vsbbf.cli.reading.table import read_table
from vsbbf.cli.reading.text import decode, skip_lines, whole_lines
from vsbbf.errors import quote

STDIN = Path("-")
MAX_NESTING = 4
"""This bounds the archives and compressions inside one another."""

_ONLY_KEYS = RecordOptions()
_COMPRESSED_SUFFIX = re.compile(r"\.(?:gz|gzip|bz2|xz|zst|zstd)$", re.I)
_TABLES, _JSON = (Format.csv, Format.tsv), (Format.json, Format.jsonl)


def read_keys(
    flags: FileFlags, keys: list[str] | None, tally: Tally, records: RecordOptions = _ONLY_KEYS
) -> Iterator[KeyBatch]:
    """Check the flags and that the files exist, and return an iterator that reads them."""
    return chain.from_iterable(batches for _, batches in read_files(flags, keys, tally, records))


def read_files(
    flags: FileFlags, keys: list[str] | None, tally: Tally, records: RecordOptions
) -> list[tuple[InputFile, Iterator[KeyBatch]]]:
    """Do as `read_keys` does, with an iterator for each file."""
    flags, paths = _checked(flags), flags.files or [STDIN]

    def source(label: str) -> InputFile:
        allows_raw_bytes = flags.raw_bytes or (flags.null and not flags.encoding)
        return InputFile(label, flags, records, tally, allows_raw_bytes)

    if keys:
        if flags.files:
            raise ExitError("give either files or --key", 2)
        with _reporting(given := source("--key")):
            return [(given, iter([make_keys(Cells([keys], len(keys)), given)]))]
    statuses = [path.stat() for path in paths if path != STDIN]
    if len(statuses) == len(paths) and all(stat.S_ISREG(each.st_mode) for each in statuses):
        tally.total_bytes = sum(each.st_size for each in statuses)
    sources = [source("stdin" if path == STDIN else str(path)) for path in paths]
    return [(each, _read_file(path, each)) for path, each in zip(paths, sources, strict=True)]


def _checked(flags: FileFlags) -> FileFlags:
    try:
        b"a".decode(flags.encoding or "utf-8", "ignore")
    except (LookupError, UnicodeError):
        raise ExitError(
            f"there is no encoding {quote(flags.encoding)}: try cp1252 or utf-16, or --bytes", 2
        ) from None
    delimiter, separator = (
        "\t" if each in ("tab", r"\t") else each for each in (flags.delimiter, flags.separator)
    )
    wants_columns = bool(flags.columns or delimiter)
    has_columns = flags.format in (*_TABLES, *_JSON)
    mistakes = {
        "--delimiter must be one character, tab or whitespace": delimiter not in (None, WHITESPACE)
        and not re.fullmatch('[^"\r\n]', delimiter or ""),
        f"--format {flags.format} has no columns": flags.format
        and wants_columns
        and not has_columns,
        "-0 reads lists, and not tables or JSON": flags.null
        and (wants_columns or has_columns or flags.header),
        "give either --bytes or --encoding": flags.raw_bytes and flags.encoding,
        "--comment needs what a comment starts with, such as '#'": any(
            not marker or marker[0].isspace() for marker in flags.comment_markers
        ),
        "--skip-lines cannot be negative": (flags.skip_lines or 0) < 0,
        "--separator must be valid Unicode": re.search("[\ud800-\udfff]", separator or ""),
    }
    for mistake, is_made in mistakes.items():
        if is_made:
            raise ExitError(mistake, 2)
    return replace(flags, delimiter=delimiter, separator=separator or "")


@contextmanager
def _reporting(source: InputFile) -> Iterator[None]:
    try:
        yield
    except UnreadableError as error:
        place = f"{source.label}, line {error.line:,}" if error.line else source.label
        is_parsed = source.understood.get("format", "").startswith((*_TABLES, *_JSON))
        otherwise = ". To compare whole lines, pass --format lines"
        raise ExitError(
            f"{place}: {error}{otherwise if is_parsed and source.may_take_whole_rows else ''}"
        ) from None


def _read_file(path: Path, source: InputFile) -> Iterator[KeyBatch]:
    tally, earlier_bytes = source.tally, source.tally.read_bytes
    with ExitStack() as stack, _reporting(source):
        if path == STDIN:
            descriptor, seekable = 0, None
            if sys.stdin.isatty():
                tally.is_typed = True
                say("type one key on each line, and Ctrl-D at the end")
        else:
            file = stack.enter_context(path.open("rb", 0))
            descriptor = file.fileno()
            seekable = file if stat.S_ISREG(os.fstat(descriptor).st_mode) else None
        for cells in _read_bytes(path.name, raw.read_blocks(descriptor), seekable, source, []):
            if seekable:
                tally.read_bytes = earlier_bytes + seekable.tell()
            if (batch := make_keys(cells, source)).keys or batch.heading or batch.records:
                yield batch


def _read_bytes(
    name: str,
    blocks: Iterator[bytes],
    seekable: IO[bytes] | None,
    source: InputFile,
    outer: list[Container],
) -> Iterator[Cells]:
    """Read content of any kind. `outer` lists the containers that it was inside."""
    kind = raw.identify(first := next(blocks, b""))
    blocks = chain([first], blocks)
    if outer:
        source.understood["packed in"] = ", inside ".join(reversed(outer))
    if kind is None:
        yield from _read_text(name, blocks, source)
    elif len(outer) == MAX_NESTING:
        raise UnreadableError(f"this is packed more than {MAX_NESTING} times over: unpack it")
    elif kind in raw.DECOMPRESSORS:
        name = _COMPRESSED_SUFFIX.sub("", name)
        yield from _read_bytes(name, raw.decompress(kind, blocks), None, source, [*outer, kind])
    else:
        with nullcontext(seekable) if seekable else archives.temporary_copy(blocks) as file:
            yield from _read_seekable(kind, file, source, outer)


def _read_seekable(
    kind: Container, file: IO[bytes], source: InputFile, outer: list[Container]
) -> Iterator[Cells]:
    if kind == Container.parquet:
        yield from read_parquet(file, source)
    elif kind == Container.zip and archives.is_workbook(file):
        from vsbbf.cli.reading.workbook import read_workbook  # openpyxl is slow to import.

        yield from read_workbook(file, source)
    else:
        label, allows_raw_bytes, records = source.label, source.allows_raw_bytes, source.records
        for name, blocks in archives.read_members(kind, file, source.flags.member):
            source.label, source.understood = f"{name} in {label}", {}
            source.allows_raw_bytes, source.records = allows_raw_bytes, records
            yield from _read_bytes(name, blocks, None, source, [*outer, kind])


def _read_text(name: str, blocks: Iterator[bytes], source: InputFile) -> Iterator[Cells]:
    format, texts = choose_format(name, skip_lines(decode(blocks, source), source), source)
    if format in _JSON:
        return read_json(texts, format, source)
    lines = whole_lines(texts, source)
    if format in _TABLES:
        return read_table(lines, format, source)
    return read_lines(lines, source) if format == Format.lines else read_list(lines, format, source)
