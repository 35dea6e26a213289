"""Reads the key columns of a table in text, such as a CSV or TSV file."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain

from vsbbf.cli.flags import WHITESPACE, Format
from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, Cells, InputFile, UnreadableError
from vsbbf.cli.reading.layout import (
    Layout,
    find_layout,
    is_declaration,
    is_row,
    sample_of,
    split_rows,
)
from vsbbf.errors import quote


def format_row(cells: Iterable[str]) -> str:
    """Return a row of a file that is not text as a line of CSV."""
    csv.writer(line := io.StringIO()).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def read_table(blocks: Iterator[list[str]], format: Format, source: InputFile) -> Iterator[Cells]:
    first: list[str] = []
    layout = None
    while layout is None:
        first += (more := next(blocks, []))
        sample = sample_of(first, source.flags)
        if not more and not any(is_row(line, source.flags) for line in first):
            return
        try:
            layout = find_layout(sample, format, source)
        except UnreadableError:
            if not more or len(sample) < len(first):  # else the header may be yet to come
                raise
    source.understood["delimiter"] = quote(layout.delimiter)
    header = layout.header
    heading = header and "\n".join(first[header.first_line : header.end_line])
    start = header.end_line if header else int(is_declaration(first[0]))
    done, rest = source.line_offset + start, list[str]()
    for block in chain([first[start:]], blocks):
        lines = rest + block
        if rest and not any('"' in line for line in block):
            rest = lines  # The quoted value that was open still is.
        else:
            found = _read_rows(lines, done, layout, source)
            rest, done = lines[found.line - done :], found.line
            yield found._replace(heading=heading)
        if sum(map(len, rest)) > MAX_RECORD_CHARS:
            break
    if rest:
        raise UnreadableError("a quote is never closed: mend it, or pass --no-quotes", done + 1)


def _read_rows(lines: list[str], before: int, layout: Layout, source: InputFile) -> Cells:
    """Read these lines, and stop before a last row that goes on beyond them."""
    columns: list[list[str]] = [[] for _ in layout.columns]
    takers = [(at, column.append) for at, column in zip(layout.columns, columns, strict=True)]
    records: list[str] = []
    done, width, keeps_records = 0, layout.width, source.records.keep
    try:
        for cells, end in split_rows(lines, layout.delimiter, source.flags):
            start, done = done, end
            if len(cells) != width or end - start > 1:
                if not cells and lines[start].strip() and not source.records.keep_empty:
                    continue  # It is a comment.
                if source.may_take_whole_rows and any(map(str.strip, cells[1:])):
                    cells = ["\n".join(lines[start:end])]
                _check_row(cells, lines[start:end], before + start + 1, layout, source)
            for at, take in takers:
                take(cells[at] if at < len(cells) else "")
            if keeps_records:
                records.append("\n".join(lines[start:end]))
    except csv.Error as error:
        if not str(error).startswith(("unexpected end of data", "field larger than")):
            raise UnreadableError(
                "a quoted value goes on after its closing quote: mend it, or pass --no-quotes",
                before + done + 1,
            ) from None
    return Cells(columns, before + done, records)


def _check_row(
    cells: list[str], lines: list[str], number: int, layout: Layout, source: InputFile
) -> None:
    """Check a row that has an unusual number of cells, or spans several lines."""
    width, parts = layout.width, [cells[at] for at in layout.columns if at < len(cells)]
    on_comments = ", or pass --comment '#' if it is a comment" * lines[0].startswith("#")
    if layout.delimiter == WHITESPACE:
        if len(cells) > width and width - 1 in layout.columns:
            source.warn(
                "long",
                f"rows such as line {number:,} go on after the key {quote(cells[width - 1])}: "
                f"check that no key has a space in it{on_comments}",
            )
    # Extra cells mean that a delimiter in some value has shifted the ones after it. Without
    # quotes, the first value can only end at the first delimiter.
    elif any(map(str.strip, cells[width:])) and not (
        source.flags.quotes is False and layout.columns == [0] and width > 1
    ):
        raise UnreadableError(
            f"this row has {len(cells)} cells where the table has {width}, split at "
            f"{layout.delimiter!r}: quote the value that holds it, or "
            f"{'pass --format lines' if width == 1 else 'choose --delimiter'}{on_comments}",
            number + len(lines) - 1,
        )
    elif source.flags.quotes is None:
        _check_quotes(cells, lines, number, layout, source)
        if any("\n" in part for part in parts):
            source.warn(
                "lines",
                f"the key at line {number:,} spans several lines: if a stray quote joined them, "
                "pass --no-quotes",
            )
    if len(cells) < width and any(map(str.strip, parts)):
        source.warn(
            "short",
            f"rows such as line {number:,} have fewer than {width} cells: check that none is "
            f"missing before the key{on_comments}",
        )


def _check_quotes(
    cells: list[str], lines: list[str], number: int, layout: Layout, source: InputFile
) -> None:
    """Catch a stray quote, which hides everything up to the next one inside a single value."""
    delimiter, filled = layout.delimiter, [line for line in lines if line.strip()]
    if not any(delimiter in cell for cell in cells):
        return
    problem = (
        "a quoted value holds what may be other rows or cells: pass --no-quotes if the quote is "
        "part of the text, or --quotes if that is one value"
    )
    # Reading stops only if most lines would be whole rows without quotes. Even then, a true value
    # can look like that by chance if it is prose, as an address on two lines does.
    rows = sum(line.count(delimiter) + 1 == layout.width for line in filled)
    is_prose = delimiter != "\t" and (rows < 3 or f"{delimiter} " in "\n".join(lines))
    if 2 * rows > len(filled) and layout.width > 1 and not is_prose:
        raise UnreadableError(problem, number)
    if rows or any(delimiter in cell and "\n" in cell for cell in cells):
        source.warn("quote", f"at line {number:,}, {problem}")
