"""Finds a table's delimiter, header and key columns in its first rows."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from vsbbf.cli.flags import WHITESPACE, FileFlags, Format
from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, InputFile, UnreadableError
from vsbbf.cli.reading.lists import without_comment
from vsbbf.errors import quote, quote_several

SAMPLE_ROWS = 100
MAX_SAMPLE_LINES = 10_000
"""This bounds the sample where comments or blank lines stand among its rows."""

_DELIMITERS = (",", ";", "\t", "|")
_DECLARATION = re.compile(r'"?sep=(.)"?\1*\s*', re.I)

csv.field_size_limit(MAX_RECORD_CHARS)


class Row(NamedTuple):
    """Holds the cells of a row that is not blank, and the lines of the sample that it spans."""

    cells: list[str]
    first_line: int
    end_line: int


class Layout(NamedTuple):
    """Describes where a table has its keys."""

    delimiter: str
    columns: list[int]
    width: int
    header: Row | None


def split_rows(
    lines: list[str], delimiter: str, flags: FileFlags, strict: bool = True
) -> Iterator[tuple[list[str], int]]:
    """Yield each row's cells, and the number of lines up to its end. A comment has no cells."""
    markers, done = flags.comment_markers, 0
    if delimiter == WHITESPACE:
        for done, line in enumerate(lines, 1):
            yield without_comment(line, markers).split(), done
        return

    # Inside a quoted value, a line that looks like a comment is none.
    uncommented = (
        "" if at == done and flags.is_comment(line) else line for at, line in enumerate(lines)
    )
    quoting: Any = csv.QUOTE_NONE if flags.quotes is False else csv.QUOTE_MINIMAL
    rows = csv.reader(
        (line + "\n" for line in (uncommented if markers else lines)),
        delimiter=delimiter,
        quoting=quoting,
        skipinitialspace=flags.trim and delimiter != " ",
        strict=strict,
    )
    for cells in rows:
        yield cells, (done := rows.line_num)


def normalize_name(name: str) -> str:
    """Return a column's name without what may differ between two exports of one table."""
    return " ".join(unicodedata.normalize("NFKC", name).strip().strip('"').casefold().split())


def is_row(line: str, flags: FileFlags) -> bool:
    """Return whether a line is neither blank nor a comment."""
    return bool(line.strip()) and not flags.is_comment(line)


def sample_of(lines: list[str], flags: FileFlags) -> list[str]:
    """Return the lines that the layout is found in."""
    lines, rows = lines[:MAX_SAMPLE_LINES], 0
    for at, line in enumerate(lines):
        rows += is_row(line, flags)
        if rows > SAMPLE_ROWS:
            return lines[:at]
    return lines


def is_declaration(line: str) -> bool:
    """Return whether a first line is like `sep=;`, which tells Excel the delimiter."""
    return bool(_DECLARATION.fullmatch(line))


def has_several_columns(lines: list[str], format: Format, source: InputFile) -> bool:
    tables = _tables(sample_of(lines, source.flags), source.flags)
    return _width(tables[_likely_delimiters(tables, format)[0]]) > 1


def find_layout(sample: list[str], format: Format, source: InputFile) -> Layout:
    flags = source.flags
    tables = _tables(sample, flags)
    delimiters = _likely_delimiters(tables, format)
    try:
        return choose_columns(tables, delimiters, source)
    except UnreadableError:
        # Many feeds have their header among the comments above the rows.
        rows, markers = tables[delimiters[0]], flags.comment_markers
        for at in reversed(range(rows[0].first_line if rows and flags.columns else 0)):
            header = sample[at].lstrip("".join(markers) + " ")
            if all(normalize_name(name) in normalize_name(header) for name in flags.columns or []):
                tables = _tables([*sample[:at], header, *sample[at + 1 :]], flags)
                if layout := _by_names(tables, flags.columns or [], 0, source):
                    return _described(layout, source)
                break
        raise


def choose_columns(
    tables: dict[str, list[Row]], delimiters: list[str], source: InputFile
) -> Layout:
    """Find the header and the key columns, given the rows that each delimiter would make."""
    wanted, (delimiter, *rivals) = source.flags.columns or [], delimiters
    if not (rows := tables[delimiter]):
        raise UnreadableError("there are no rows")
    width = _width(rows)
    names = [column for column in wanted if _numbered(column, width) is None]
    if names and (layout := _by_names(tables, wanted, width, source)):
        if layout.width == 1 < width and delimiter in names[0]:
            source.warn(
                "whole",
                f"{quote(names[0])} is taken as the name of one column that has whole lines: for a "
                "key of several columns, give --column once for each",
            )
        return _described(layout, source)
    if rivals and any(column.isdecimal() for column in wanted):
        raise UnreadableError(
            f"the rows could be split at {delimiter!r} or at {rivals[0]!r}: choose with "
            "--delimiter, or name the column"
        )
    if names or (width > 1 and not wanted):
        raise _no_such_column(names, rows, width)

    columns = [int(column) - 1 for column in wanted] or [0]
    header = _header_row(rows, columns, source) if source.flags.header else None
    first = header or _first_full_row(rows, width)
    if source.flags.header is None:
        source.warn(
            "header",
            f"taking {quote(_cell(first, columns[0]))} as a key: if it is a heading, name it with "
            "--column or pass --header, and if not, --no-header",
        )
    width = max(width, len(first.cells)) if header or width > 1 else 1
    return _described(Layout(delimiter, columns, width, header), source)


def _described(layout: Layout, source: InputFile) -> Layout:
    header = layout.header
    source.understood["header"] = (
        f"line {source.line_offset + header.end_line}: {quote_several(header.cells)}"
        if header
        else "none"
    )
    source.understood["key"] = " and ".join(
        f"column {at + 1}" + (f" ({quote(_cell(header, at))})" if header else "")
        for at in layout.columns
    )
    return layout


def _no_such_column(names: list[str], rows: list[Row], width: int) -> UnreadableError:
    headings = [cell.strip() for cell in _first_full_row(rows, width).cells]
    known = set(map(normalize_name, headings))
    problem = "choose a column"
    if names:
        missing = next((name for name in names if normalize_name(name) not in known), names[0])
        problem = f"there is no column {quote(missing)}: choose one"
    return UnreadableError(
        f"{problem} with --column, by name or from 1 to {width}. The first row has "
        f"{quote_several(headings)}"
    )


def _tables(sample: list[str], flags: FileFlags) -> dict[str, list[Row]]:
    """Return the rows that each possible delimiter would make."""
    declared = _DECLARATION.fullmatch(sample[0]) if sample else None
    given = flags.delimiter or (declared and declared[1])
    lines = ["", *sample[1:]] if declared else sample
    return {each: list(_rows(lines, each, flags)) for each in ([given] if given else _DELIMITERS)}


def _rows(lines: list[str], delimiter: str, flags: FileFlags) -> Iterator[Row]:
    start = 0
    with suppress(csv.Error):
        for cells, end in split_rows(lines, delimiter, flags, strict=False):
            if any(map(str.strip, cells)):
                yield Row(cells, start, end)
            start = end


def _likely_delimiters(tables: dict[str, list[Row]], format: Format) -> list[str]:
    """Return the possible delimiters, best first.

    Decimal commas can cut a table as evenly as its semicolons do.
    """
    likely = [each for each in tables if _regularity(tables[each])]
    # A file's name often lies about its delimiter, so it only decides among these.
    if format == Format.tsv and (not likely or "\t" in likely) and "\t" in tables:
        return ["\t"]
    likely = [each for each in likely if not _cuts_quotes(tables[each])] or likely
    return sorted(likely, key=lambda each: -_regularity(tables[each])) or [next(iter(tables))]


def _cuts_quotes(rows: list[Row]) -> bool:
    return any(re.search(r'[,;\t|]"[^"]*$', cell) for row in rows for cell in row.cells)


def _width(rows: list[Row]) -> int:
    """Return the most common number of cells."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=1)


def _regularity(rows: list[Row]) -> int:
    """Count the rows that a delimiter cuts into the same number of cells, if that is several."""
    width = _width(rows)
    return sum(len(row.cells) == width for row in rows) if width > 1 else 0


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _first_full_row(rows: list[Row], width: int) -> Row:
    """Return the first row that has text beyond its first cell, and so is no title."""
    return next((row for row in rows if width == 1 or any(map(str.strip, row.cells[1:]))), rows[0])


def _numbered(column: str, width: int) -> int | None:
    """Return the index that a column's number stands for, or None if it must be a name."""
    is_number = re.fullmatch(r"[1-9]\d{0,5}", column, re.ASCII) and int(column) <= width
    return int(column) - 1 if is_number else None


def _header_row(rows: list[Row], columns: list[int], source: InputFile) -> Row:
    """Return the row that --header stands for, which is the first unless that is clearly a title.

    To take a header for a title would lose the first key, while the reverse only adds one.
    """
    first, full = rows[0], _first_full_row(rows, _width(rows))
    if full is first or source.flags.skip_lines is not None:
        return first
    is_phrase = " " in first.cells[0].strip()
    could_name_key = columns == [0] and len(first.cells) >= len(full.cells)
    has_names_below = all(re.fullmatch(r"[^\d@./]+", _cell(full, at)) for at in columns)
    if is_phrase and has_names_below and not could_name_key:
        _mention_title(rows, full, source)
        return full
    source.warn(
        "title",
        f"taking line {first.end_line}, {quote(first.cells[0])}, as the header: if it is a title, "
        f"pass --skip-lines {full.first_line}",
    )
    return first


def _mention_title(rows: list[Row], header: Row, source: InputFile) -> None:
    if above := rows.index(header):
        source.warn(
            "title",
            f"line {source.line_offset + header.end_line} is the header, so the {above} above "
            "with text are skipped: --skip-lines sets where the table starts",
        )


def _by_names(
    tables: dict[str, list[Row]], wanted: list[str], width: int, source: InputFile
) -> Layout | None:
    """Find the header that has these names. Among them, a number up to `width` is a position.

    A title may hold a name too, so the header is the row that is shaped like those below it.
    """
    found = []
    for delimiter, rows in tables.items():
        for at, row in enumerate(rows):
            places = [_places(row, column, width) for column in wanted]
            if all(places):
                fits = len(row.cells) >= _width(rows[at + 1 :])
                found.append(((fits, min(_filled(row), 2), len(row.cells)), delimiter, row, places))
    if not found:
        return None
    _, delimiter, row, places = max(found, key=lambda each: each[0])
    for name, candidates in zip(wanted, places, strict=True):
        if len(candidates) > 1:
            numbers = " or ".join(str(place + 1) for place in candidates)
            raise UnreadableError(
                f"several columns are named {quote(name)}: pass --header and --column {numbers}",
                source.line_offset + row.end_line,
            )
    _mention_title(tables[delimiter], row, source)
    return Layout(delimiter, [each[0] for each in places], len(row.cells), row)


def _places(row: Row, column: str, width: int) -> list[int]:
    if (index := _numbered(column, width)) is not None:
        return [index]
    name = normalize_name(column)
    places = [at for at, cell in enumerate(row.cells) if normalize_name(cell) == name]
    return [at for at in places if row.cells[at] == column] or places
