"""Turns a reader's values into keys: it cleans as asked, joins parts, and warns of damage."""

import re
import unicodedata
from itertools import compress
from operator import ne
from typing import NamedTuple

from vsbbf.cli.reading.batches import Cells, InputFile, KeyBatch, UnreadableError
from vsbbf.errors import quote

_ASCII_SPACES = " \t\r\v\f\x1c\x1d\x1e\x1f"
_SURROGATE = re.compile("[\ud800-\udfff]")
_NOT_A_RAW_BYTE = re.compile("[\ud800-\udc7f\udd00-\udfff]")
_EXPORT_AGAIN = "export the column again, as text"
_DAMAGE = {
    r'=".*"': "are Excel formulas, and are taken as written",
    r"-?\d(?:[.,]\d++)?[Ee]\+\d\d": (
        f"are numbers that a spreadsheet has damaged by rounding: {_EXPORT_AGAIN}"
    ),
    r"\d++\.0": (
        f"may be integers that a spreadsheet or pandas has given a fraction: {_EXPORT_AGAIN}"
    ),
    r"#(?:N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!)": (
        "are a spreadsheet's error values, and are taken as written"
    ),
}
"""These are patterns of whole values. Each must start with a digit or with one of `-=#`."""
_DAMAGE_CHARS = "=+.#"
"""Each of those patterns has one of these characters, so text without them is not searched."""


class _Column(NamedTuple):
    """Holds one cleaned part of each key."""

    values: list[str]
    is_filled: list[bool] | None
    """This is None if no value is blank."""
    has_raw_bytes: bool


def make_keys(cells: Cells, source: InputFile) -> KeyBatch:
    records = (cells.records or cells.columns[0]) if source.records.keep else None
    columns = [_clean(values, source) for values in cells.columns]
    keys = _join(columns, source) if len(columns) > 1 else columns[0].values
    has_key = None
    # A composite key is empty only if all of its parts are.
    if len(marks := [each.is_filled for each in columns if each.is_filled]) == len(columns):
        has_key = list(map(any, zip(*marks, strict=True)))
        keys = list(compress(keys, has_key))
        if not source.records.keep_empty:
            source.tally.empty += len(has_key) - len(keys)
            records, has_key = records and list(compress(records, has_key)), None
    if len(columns) > 1 and any(sum(each) < len(keys) for each in marks):
        source.warn(
            "part", "some keys have an empty part: check for merged cells if that is not meant"
        )
    has_raw_bytes = any(each.has_raw_bytes for each in columns)
    return KeyBatch(keys, cells.line, source.label, records, has_key, cells.heading, has_raw_bytes)


def _join(columns: list[_Column], source: InputFile) -> list[str]:
    separator = source.flags.separator
    source.understood["joined by"] = quote(separator)
    if separator and "joined" not in source.tally.said:
        leading = (value for column in columns[:-1] for value in column.values)
        if value := next((each for each in leading if separator in each), None):
            source.warn(
                "joined",
                f"{quote(value)} holds the {quote(separator)} that joins a key's parts, so two "
                "different rows may give one key: choose another with --separator",
            )
    return list(map(separator.join, zip(*(column.values for column in columns), strict=True)))


def _clean(values: list[str], source: InputFile) -> _Column:
    joined, is_filled, has_raw_bytes = "\n".join(values), None, False
    if _may_have_spaces(joined, len(values)) or not all(values):
        values, is_filled = _clean_spaces(values, source)
    if any(char in joined for char in _DAMAGE_CHARS):
        _warn_of_damage(joined, source)
    if source.flags.lower:
        values = list(map(str.lower, values))
    if not joined.isascii():
        has_raw_bytes = _check_surrogates(joined, source)
        values = _compose_accents(values, joined, source)
    return _Column(values, is_filled, has_raw_bytes)


def _warn_of_damage(joined: str, source: InputFile) -> None:
    while patterns := [each for each in _DAMAGE if each not in source.tally.said]:
        # One search for all, from a fixed character, is several times quicker than one for each.
        any_damage = "|".join(f"({each})" for each in patterns)
        if not (found := re.search(rf"\n(?=[-\d=#])(?:{any_damage})\n", f"\n{joined}\n")):
            return
        pattern = patterns[(found.lastindex or 0) - 1]
        source.warn(pattern, f"keys such as {quote(found[0].strip())} {_DAMAGE[pattern]}")


def _may_have_spaces(joined: str, values: int) -> bool:
    """Return whether any value may need trimming. This is far quicker than stripping each."""
    plain = joined.isascii() and not any(space in joined for space in _ASCII_SPACES)
    return not plain or joined.count("\n") >= values


def _clean_spaces(values: list[str], source: InputFile) -> tuple[list[str], list[bool] | None]:
    trimmed = list(map(str.strip, values))
    if not (source.flags.trim or "spaces" in source.tally.said) and values != trimmed:
        padded = compress(values, map(ne, values, trimmed))
        if key := next(filter(str.strip, padded), None):
            source.warn(
                "spaces",
                f"keys such as {quote(key)} keep their surrounding spaces: pass --trim to remove "
                "them",
            )
    is_filled = None if all(trimmed) else list(map(bool, trimmed))
    return trimmed if source.flags.trim else values, is_filled


def _check_surrogates(joined: str, source: InputFile) -> bool:
    """Return whether there are any surrogates, which may only stand for raw bytes."""
    if not _SURROGATE.search(joined):
        return False
    if source.allows_raw_bytes and not _NOT_A_RAW_BYTE.search(joined):
        return True
    remedy = "" if _NOT_A_RAW_BYTE.search(joined) else ", or a byte that only --bytes accepts"
    raise UnreadableError(f"a key is not valid Unicode: it has a lone surrogate{remedy}")


def _compose_accents(values: list[str], joined: str, source: InputFile) -> list[str]:
    if unicodedata.is_normalized("NFC", joined):
        return values
    if source.flags.nfc:
        return [unicodedata.normalize("NFC", value) for value in values]
    source.warn(
        "nfc",
        "some keys have accents as separate characters, unlike typed ones: pass --nfc to compose "
        "them",
    )
    return values
