"""Finds a table's delimiter, header and column in its first lines."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from vsbbf.cli.flags import FileFlags, Format
from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, Tally, UnreadableError
from vsbbf.errors import quote

SAMPLE_LINES = 100

_DELIMITERS = (",", ";", "\t", "|")
_DECLARATION = re.compile(r'"?sep=(.)"?\1*\s*', re.I)

csv.field_size_limit(MAX_RECORD_CHARS)


class Layout(NamedTuple):
    """Describes where a table has its keys."""

    delimiter: str
    column: int
    width: int
    skipped_lines: int
    """This counts the lines before the first row of data."""
    heading: str | None


class _Row(NamedTuple):
    """Holds the cells of one row, and the lines that it spans."""

    cells: list[str]
    first_line: int
    end_line: int


def reader(lines: list[str], delimiter: str, flags: FileFlags, strict: bool = True) -> Any:
    quoting: Any = csv.QUOTE_NONE if flags.no_quotes else csv.QUOTE_MINIMAL
    return csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter,
        quoting=quoting,
        skipinitialspace=flags.trim and delimiter != " ",
        strict=strict,
    )


def normalize_name(name: str) -> str:
    """Return a column's name without what may differ between two exports of one table."""
    return " ".join(unicodedata.normalize("NFKC", name).strip().strip('"').casefold().split())


def find_layout(lines: list[str], format: Format, flags: FileFlags, tally: Tally) -> Layout:
    lines = lines[:SAMPLE_LINES]
    declared = _DECLARATION.fullmatch(lines[0])
    given = flags.delimiter or (declared and declared[1])
    tables = {
        each: list(_rows(lines, each, flags, bool(declared))) for each in (given or _DELIMITERS)
    }
    delimiter, *rivals = _likely_delimiters(tables, format)
    rows = tables[delimiter]
    if not rows:
        raise UnreadableError("there are no rows")
    width = _usual_width(rows) if _regularity(rows) else 1
    number = int(flags.column or 0) if re.fullmatch(r"[1-9]\d{0,5}", flags.column or "") else 0
    if (
        flags.column is not None
        and not 0 < number <= width
        and (named := _by_name(tables, flags.column, lines, tally))
    ):
        return named

    if number and rivals:
        raise UnreadableError(
            f"the rows could be split at {delimiter!r} or at {rivals[0]!r}: choose with "
            "--delimiter, or name the column"
        )

    # Only a row of one cell is passed over as a title. Any other may be data.
    first = next((row for row in rows if _filled(row) >= min(width, 2)), rows[0])
    if flags.column is None and width == 1:
        column = 0
    elif 0 < number <= width:
        column = number - 1
    else:
        names = ", ".join(quote(cell.strip()) for cell in first.cells[:20])
        problem = (
            "choose a column"
            if flags.column is None
            else f"there is no column {quote(flags.column)}: choose one"
        )
        raise UnreadableError(
            f"{problem} with --column, by name or from 1 to {width}. The first row has {names}"
        )
    if flags.header:
        _mention_title(rows, first, tally)
        heading = "\n".join(lines[first.first_line : first.end_line])
        return Layout(delimiter, column, max(width, len(first.cells)), first.end_line, heading)
    tally.warn(
        "header",
        f"taking {quote(first.cells[column])} as a key: if it is a heading, name it with --column "
        "or pass --header",
    )
    return Layout(
        delimiter,
        column,
        max(width, len(first.cells) if width > 1 else 1),
        int(bool(declared)),
        None,
    )


def _likely_delimiters(tables: dict[str, list[_Row]], format: Format) -> list[str]:
    """Return the possible delimiters, best first.

    Decimal commas can cut a table as evenly as its semicolons do.
    """
    likely = [each for each in tables if _regularity(tables[each])]
    # A file's name often lies about its delimiter, so it only decides among these.
    if format == Format.tsv and (not likely or "\t" in likely) and "\t" in tables:
        return ["\t"]
    likely = [each for each in likely if not _cuts_quotes(tables[each])] or likely
    return sorted(likely, key=lambda each: -_regularity(tables[each])) or [next(iter(tables))]


def _cuts_quotes(rows: list[_Row]) -> bool:
    return any(re.search(r'[,;\t|]"[^"]*$', cell) for row in rows for cell in row.cells)


def _rows(lines: list[str], delimiter: str, flags: FileFlags, declared: bool) -> Iterator[_Row]:
    """Yield the rows that are not blank."""
    start = int(declared)
    rows = reader(lines[start:], delimiter, flags, strict=False)
    with suppress(csv.Error):
        for cells in rows:
            if any(map(str.strip, cells)):
                yield _Row(cells, start, rows.line_num + declared)
            start = rows.line_num + declared


def _filled(row: _Row) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)


def _mention_title(rows: list[_Row], header: _Row, tally: Tally) -> None:
    if above := rows.index(header):
        tally.warn(
            "title",
            f"line {header.end_line} is the header, so the {above} above with text are skipped",
        )


def _usual_width(rows: list[_Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=1)


def _regularity(rows: list[_Row]) -> int:
    """Count the rows that a delimiter cuts into the same number of cells, if that is several."""
    width = _usual_width(rows)
    return sum(len(row.cells) == width for row in rows) if width > 1 else 0


def _by_name(
    tables: dict[str, list[_Row]], name: str, lines: list[str], tally: Tally
) -> Layout | None:
    """Find the column of this name.

    A title may hold the name too, so the header is the row that is shaped like those below it.
    """
    found = []
    for delimiter, rows in tables.items():
        for at, row in enumerate(rows):
            places = [
                i
                for i, cell in enumerate(row.cells)
                if normalize_name(cell) == normalize_name(name)
            ]
            if places:
                places = [i for i in places if row.cells[i] == name] or places
                fits = len(row.cells) >= _usual_width(rows[at + 1 :])
                found.append(((fits, min(_filled(row), 2), len(row.cells)), delimiter, row, places))
    if not found:
        return None
    _, delimiter, row, places = max(found, key=lambda each: each[0])
    if len(places) > 1:
        numbers = " or ".join(str(place + 1) for place in places)
        raise UnreadableError(
            f"several columns are named {quote(name)}: pass --header and --column {numbers}",
            row.end_line,
        )
    _mention_title(tables[delimiter], row, tally)
    heading = "\n".join(lines[row.first_line : row.end_line])
    return Layout(delimiter, places[0], len(row.cells), row.end_line, heading)
