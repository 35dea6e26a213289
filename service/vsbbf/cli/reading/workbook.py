"""Reads the key columns of a sheet in an Excel workbook, row by row."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from itertools import chain, islice
from typing import IO, Any

import openpyxl

from vsbbf.cli.reading.batches import Cells, InputFile, UnreadableError
from vsbbf.cli.reading.layout import (
    MAX_SAMPLE_LINES,
    SAMPLE_ROWS,
    Row,
    choose_columns,
    normalize_name,
)
from vsbbf.cli.reading.table import format_row
from vsbbf.errors import quote, quote_several
from vsbbf.units import format_size

MAX_SHARED_BYTES = 512 << 20
"""A workbook keeps its text apart from its sheets, and all of that has to be in memory."""

_BATCH_ROWS = 2000
_EXACT_DIGITS = 15
_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")
"""XML cannot hold most control characters, and openpyxl leaves Excel's spelling of them."""
_PLAIN_NUMBER_FORMAT = re.compile(r"General|@|0+")


def read_workbook(file: IO[bytes], source: InputFile) -> Iterator[Cells]:
    # openpyxl warns of features that it would lose on saving, and nothing is saved here.
    warnings.filterwarnings("ignore", module="openpyxl")
    _check_size(file)
    with _reporting_damage():
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        sheet = _choose_sheet(book.worksheets, source.flags.sheet)
        source.understood["format"] = f"Excel workbook, sheet {quote(sheet.title)}"
        yield from _read_sheet(islice(_rows_of(sheet), source.line_offset, None), source)


def _check_size(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        parts = (each for each in archive.infolist() if "worksheets/" not in each.filename)
        if (
            sum(each.file_size for each in parts if each.filename.endswith(".xml"))
            > MAX_SHARED_BYTES
        ):
            raise UnreadableError(
                f"the workbook has over {format_size(MAX_SHARED_BYTES)} of text: save it as CSV"
            )


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl lets through whatever a bad file causes inside it.
        raise UnreadableError(
            f"the workbook cannot be read ({str(error)[:200]}): save it again, or as CSV"
        ) from None


def _rows_of(sheet: Any) -> Iterator[tuple[Any, ...]]:
    with _reporting_damage():
        sheet.reset_dimensions()  # Some programs record a wrong size, which would hide rows.
        yield from sheet.iter_rows()


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_values(sheet)]
        chosen, problem = shown or sheets[:1], "the workbook has several sheets with data"
    else:
        chosen = [
            sheet for sheet in sheets if normalize_name(sheet.title) == normalize_name(wanted)
        ]
        chosen = chosen or [sheet for at, sheet in enumerate(sheets, 1) if str(at) == wanted]
        problem = f"there is no sheet {quote(wanted)}"
    if len(chosen) != 1:
        titles = quote_several([sheet.title for sheet in sheets])
        raise UnreadableError(f"{problem}: choose one of {titles} with --sheet")
    return chosen[0]


def _has_values(sheet: Any) -> bool:
    return any(cell.value is not None for row in _rows_of(sheet) for cell in row)


def _read_sheet(rows: Iterator[tuple[Any, ...]], source: InputFile) -> Iterator[Cells]:
    first: list[tuple[Any, ...]] = []
    sample: list[Row] = []
    for row in rows:
        first.append(row)
        if cells := _texts(row):
            sample.append(Row(cells, len(first) - 1, len(first)))
        if len(sample) == SAMPLE_ROWS or len(first) == MAX_SAMPLE_LINES:
            break
    if not sample and len(first) < MAX_SAMPLE_LINES:
        return
    width = max((len(row.cells) for row in sample), default=0)
    sample = [row._replace(cells=_padded(row.cells, width)) for row in sample]
    layout = choose_columns({",": sample}, [","], source)
    heading = layout.header and format_row(layout.header.cells)
    start = layout.header.end_line if layout.header else 0
    done, rows = source.line_offset + start, chain(first[start:], rows)
    yield Cells([[]], done, heading=heading)
    while part := list(islice(rows, _BATCH_ROWS)):
        done += len(part)
        part = [row for row in part if any(cell.value is not None for cell in row)]
        columns = [
            [_key_text(row[at], source) if at < len(row) else "" for row in part]
            for at in layout.columns
        ]
        records = (format_row(_padded(_texts(row), width)) for row in part)
        yield Cells(columns, done, list(records) if source.records.keep else None, heading)


def _texts(row: tuple[Any, ...]) -> list[str]:
    """Return a row's cells as text, up to the last that has any."""
    texts = list(map(_text, row))
    while texts and not texts[-1].strip():
        texts.pop()
    return texts


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case str():
            return _ESCAPED_CONTROL.sub(lambda escape: chr(int(escape[1], 16)), value)
        case bool():
            return str(value).upper()
        case int() | float():
            digits = str(value) if isinstance(value, int) else f"{value:.{_EXACT_DIGITS}g}"
            # A format such as 00000 is how a postal code keeps its leading zeros.
            shown_digits = len(cell.number_format) if set(cell.number_format) == {"0"} else 0
            return f"{Decimal(digits):f}".zfill(shown_digits)
        case datetime.datetime() if value.time() == datetime.time():
            return value.date().isoformat()
    return str(value)


def _key_text(cell: Any, source: InputFile) -> str:
    text = _text(cell)
    if isinstance(cell.value, str | bool | None):
        return text
    if isinstance(cell.value, int | float) and abs(cell.value) >= 10**_EXACT_DIGITS:
        source.warn(
            "digits",
            f"the cell {cell.coordinate} holds {quote(text)} as a number, of which a spreadsheet "
            f"keeps {_EXACT_DIGITS} digits, so it may be damaged: get the column as text",
        )
    elif not _PLAIN_NUMBER_FORMAT.fullmatch(cell.number_format):
        source.warn(
            "number format",
            f"the cell {cell.coordinate} gives the key {quote(text)}, but is shown in the format "
            f"{quote(cell.number_format)}: for keys as they are shown, save the sheet as CSV",
        )
    return text
