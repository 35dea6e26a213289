"""Reads the key columns of a Parquet file, a batch of rows at a time."""

import json
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from importlib import import_module
from typing import IO, Any

from vsbbf.cli.reading.batches import Cells, InputFile, UnreadableError
from vsbbf.cli.reading.layout import Row, choose_columns
from vsbbf.cli.reading.table import format_row
from vsbbf.errors import quote

_BATCH_ROWS = 16_384
_BUFFER_BYTES = 1 << 20


def read_parquet(file: IO[bytes], source: InputFile) -> Iterator[Cells]:
    try:
        arrow, parquet = import_module("pyarrow"), import_module("pyarrow.parquet")
    except ImportError:
        raise UnreadableError(
            "reading Parquet needs pyarrow: run `pip install pyarrow`, or install vsbbf with its "
            "parquet extra"
        ) from None
    try:
        reader = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        yield from _read_columns(arrow, reader, source)
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise UnreadableError(
            f"the Parquet file is damaged or cut short ({str(error)[:200]}): get an intact copy"
        ) from None


def _read_columns(arrow: Any, reader: Any, source: InputFile) -> Iterator[Cells]:
    source.understood["format"], source.allows_raw_bytes = "Parquet", True
    schema = _flattened(arrow, reader.schema_arrow.empty_table()).schema
    with_header = replace(source, flags=replace(source.flags, header=True, skip_lines=None))
    chosen = choose_columns({",": [Row(schema.names, 0, 1)]}, [","], with_header).columns
    for at in chosen:
        _check_type(arrow.types, schema.field(at))
    names, heading, done = [schema.names[at] for at in chosen], format_row(schema.names), 0
    yield Cells([[]], done, heading=heading)
    is_whole = source.records.keep or len(set(schema.names)) < len(schema.names)
    for batch in reader.iter_batches(
        _BATCH_ROWS, columns=None if is_whole else names, use_threads=False
    ):
        table = _flattened(arrow, arrow.Table.from_batches([batch]))
        done += len(table)
        if is_whole:
            columns = [_texts(arrow, column) for column in table.columns]
            records = list(map(format_row, zip(*columns, strict=True)))
            yield Cells([columns[at] for at in chosen], done, records, heading)
        else:
            yield Cells([_texts(arrow, table[name]) for name in names], done)


def _flattened(arrow: Any, table: Any) -> Any:
    """Return a table in which each field of a struct is a column, with a name like `user.id`."""
    while any(map(arrow.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _check_type(types: Any, field: Any) -> None:
    kind = field.type.value_type if types.is_dictionary(field.type) else field.type
    if types.is_floating(kind) or types.is_boolean(kind) or types.is_nested(kind):
        raise UnreadableError(
            f"the column {quote(field.name)} is of type {kind}, which has no one spelling as a "
            "key: cast it to text or to integers first"
        )


def _texts(arrow: Any, column: Any) -> list[str]:
    if arrow.types.is_temporal(column.type) or arrow.types.is_integer(column.type):
        column = column.cast(arrow.string())
    return [value if type(value) is str else _text(value) for value in column.to_pylist()]


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, list | bool):
        return json.dumps(value, default=str, ensure_ascii=False)
    if isinstance(value, Decimal):
        return f"{value:f}"
    return "" if value is None else str(value)
