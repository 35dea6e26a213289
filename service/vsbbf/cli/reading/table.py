"""Reads one column of a CSV or TSV file."""

import csv
from collections.abc import Iterator
from itertools import chain

from vsbbf.cli.flags import FileFlags, Format
from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, KeyBatch, Tally, UnreadableError
from vsbbf.cli.reading.layout import SAMPLE_LINES, Layout, find_layout, reader


def read_table(
    blocks: Iterator[list[str]], format: Format, flags: FileFlags, tally: Tally, keep_records: bool
) -> Iterator[KeyBatch]:
    first: list[str] = []
    layout = None
    while layout is None:
        first += (more := next(blocks, []))
        if not more and not any(map(str.strip, first)):
            return
        try:
            layout = find_layout(first, format, flags, tally)
        except UnreadableError:
            if not more or len(first) >= SAMPLE_LINES:  # else the header may be yet to come
                raise
    done, rest = layout.skipped_lines, list[str]()
    for block in chain([first[done:]], blocks):
        lines = rest + block
        batch = _read_rows(lines, done, layout, flags, tally, keep_records)
        rest, done = lines[batch.line - done :], batch.line
        yield batch
        if sum(map(len, rest)) > MAX_RECORD_CHARS:
            break
    if rest:
        raise UnreadableError("a quote is never closed: mend it, or pass --no-quotes", done + 1)


def _read_rows(
    lines: list[str],
    before: int,
    layout: Layout,
    flags: FileFlags,
    tally: Tally,
    keep_records: bool,
) -> KeyBatch:
    """Read keys from these lines, and stop before a last row that goes on beyond them."""
    keys: list[str] = []
    records: list[str] = []
    rows, done = reader(lines, layout.delimiter, flags), 0
    column, width = layout.column, layout.width
    try:
        for cells in rows:
            # Extra cells mean that a delimiter in some value has shifted the ones after it.
            if len(cells) > width and any(map(str.strip, cells[width:])):
                raise UnreadableError(
                    f"this row has {len(cells)} cells where the table has {width}, split at "
                    f"{layout.delimiter!r}: quote the value that holds it, or choose --delimiter",
                    before + rows.line_num,
                )
            keys.append(cells[column] if column < len(cells) else "")
            if len(cells) < width and keys[-1].strip():
                tally.warn(
                    "short",
                    f"rows such as line {before + rows.line_num} have fewer than {width} cells: "
                    "check that none is missing before the key",
                )
            if "\n" in keys[-1]:
                tally.warn(
                    "lines",
                    f"the key at line {before + done + 1} spans several lines: if a stray quote "
                    "joined them, pass --no-quotes",
                )
            if keep_records:
                records.append("\n".join(lines[done : rows.line_num]))
            done = rows.line_num
    except csv.Error as error:
        if "unexpected end of data" not in str(error):
            raise UnreadableError(
                "a quoted value goes on after its closing quote: mend it, or pass --no-quotes",
                before + done + 1,
            ) from None
    return KeyBatch(keys, before + done, records if keep_records else None, layout.heading)
