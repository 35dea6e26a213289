"""Reads fields such as `user.id` or `data[].id` from JSON or JSON Lines."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice

from vsbbf.cli.flags import Format
from vsbbf.cli.reading.batches import Cells, InputFile, UnreadableError
from vsbbf.cli.reading.json_scanner import JsonScanner, rest_of_path
from vsbbf.cli.reading.layout import normalize_name
from vsbbf.errors import quote, quote_several

_REQUEST_BODY = re.compile(r'\s*\{\s*"keys"\s*:\s*\[')
_MISSING = object()
_SAMPLE_VALUES = 10_000
"""If none of the first so many has the field, its name is taken to be wrong."""
_SEARCHED_VALUES = 20
"""The first so many are searched for a list whose elements have the field too."""
_MAX_PATH_DEPTH = 6
_MAX_PATHS = 1000
_KINDS: dict[type, str] = {float: "a number with a fraction or exponent", bool: "a boolean"}


def is_request_body(start: str) -> bool:
    """Return whether a text starts like the `{"keys": [...]}` that the HTTP API takes."""
    if not _REQUEST_BODY.match(start):
        return False
    try:
        return len(json.JSONDecoder().raw_decode(start.lstrip())[0]) == 1
    except (ValueError, RecursionError):  # It may be too long to have arrived whole.
        return True


def read_json(texts: Iterator[str], format: Format, source: InputFile) -> Iterator[Cells]:
    start = next(texts, "")
    fields = source.flags.columns or (["keys[]"] if is_request_body(start) else [])
    source.understood["key"] = " and ".join(map(quote, fields)) or "each value"
    lists, pickers = _parse_fields(fields, start, source)
    scanner = JsonScanner(source.line_offset + 1)
    items = scanner.items(lists)
    for text in chain(filter(None, [start]), texts, [""]):
        scanner.feed(text)
        columns: list[list[str]] = [[] for _ in pickers]
        takers = list(zip(pickers, columns, strict=True))
        records = []
        while item := next(items, None):
            value, record = item
            try:
                for picker, column in takers:
                    column.append(picker.pick(value))
            except UnreadableError as error:
                if not (format == Format.jsonl and source.may_take_whole_rows):
                    raise UnreadableError(str(error), scanner.line) from None
                columns[0].append(record)
            if source.records.keep:
                records.append(re.sub(r"\n\s*", " ", record) if "\n" in record else record)
        if not scanner.has_found_list and _is_enough(scanner.lacking, is_end=not text):
            choices = _choices(scanner.other_members, "")
            raise UnreadableError(f"no value has the field {quote(fields[0])}: {choices}")
        for picker in pickers:
            if picker.error_text and _is_enough(picker.unmatched, is_end=not text):
                raise UnreadableError(picker.error_text)
        yield Cells(columns, scanner.line, records)
    if scanner.lacking:
        source.tally.skipped_lines[f"without {quote(fields[0])}"] += scanner.lacking


def _is_enough(unmatched: int, is_end: bool) -> bool:
    return unmatched > (0 if is_end else _SAMPLE_VALUES)


def _parse_fields(
    fields: list[str], start: str, source: InputFile
) -> tuple[list[str], list["_Picker"]]:
    """Return the paths of the lists that the fields share, and a picker for each field's rest."""
    shared: set[tuple[str, ...]] = set()
    pickers = []
    for field in fields:
        # A member may have brackets or a leading dot in its own name, as in a web form.
        if re.search(rf"{re.escape(json.dumps(field, ensure_ascii=False))}\s*:", start):
            *lists, rest = [field]
        else:
            *lists, rest = (step.removeprefix(".") for step in field.split("[]"))
        shared.add(tuple(lists))
        prefix = field.removesuffix(rest)
        pickers.append(_Picker(prefix, rest, source))
    if len(shared) > 1:
        raise UnreadableError("the fields of a composite key must all be inside the same list")
    return list(shared.pop()) if shared else [], pickers or [_Picker("", "", source)]


class _Picker:
    """Takes one field out of each item. `prefix` is the part of the field that leads to those."""

    def __init__(self, prefix: str, path: str, source: InputFile) -> None:
        self.unmatched = 0
        """This counts how many items have lacked the field, until one has it."""
        self.error_text = ""
        self._prefix, self._path, self._source = prefix, path, source
        self._has_matched = False
        self._left_to_search = 0 if prefix else _SEARCHED_VALUES

    def pick(self, item: object) -> str:
        """Return the field as text, which is empty for null and for a missing field."""
        value = _member(item, self._path) if self._path else item
        if isinstance(value, str) and self._has_matched and not self._left_to_search:
            return value
        field = self._prefix + self._path
        if value is _MISSING:
            if not self._has_matched:
                self.unmatched += 1
                self.error_text = self.error_text or (
                    f"no value has the field {quote(field)}: {_choices(item, self._prefix)}"
                )
            return ""
        self._has_matched, self.error_text = True, ""
        if self._left_to_search:
            self._left_to_search -= 1
            self._warn_of_lists(item)
        if isinstance(value, str | None):
            return value or ""
        if isinstance(value, dict | list):
            kind = "an object" if isinstance(value, dict) else "an array"
            # An array inside the top-level array is named [][].
            path = field or "[]" * isinstance(value, list)
            raise UnreadableError(f"a key cannot be {kind}: {_choices(value, path)}")
        raise UnreadableError(
            f"a key is a string or an integer, and this is {_KINDS[type(value)]}: convert it with "
            "jq first"
        )

    def _warn_of_lists(self, item: object) -> None:
        ending = normalize_name(f".{self._path}")
        for path in islice(_paths(item, ""), _MAX_PATHS) if self._path else ():
            if "[]" in path and normalize_name(path).endswith(ending):
                self._source.warn(
                    "list",
                    f"{quote(self._path)} is read at the top level, but a list has it too: pass "
                    f"--field {quote(path)} for the list's, or --field {quote('.' + self._path)} "
                    "if the top level is meant",
                )


def _member(value: object, path: str) -> object:
    if not isinstance(value, dict):
        return _MISSING
    if path in value:
        return value[path]
    for name, member in value.items():
        if (rest := rest_of_path(path, name)) == "":
            return member
        if rest and isinstance(member, dict):
            return _member(member, rest)
    return _MISSING


def _paths(value: object, path: str, depth: int = 0) -> Iterator[str]:
    """Yield the fields that lead into a value. A list's first elements stand for all."""
    if depth < _MAX_PATH_DEPTH and isinstance(value, dict):
        for name, member in value.items():
            yield from _paths(member, f"{path}.{name}" if path else name, depth + 1)
    elif depth < _MAX_PATH_DEPTH and isinstance(value, list):
        for element in value[:_SEARCHED_VALUES] or [None]:
            yield from _paths(element, f"{path}[]", depth + 1)
    else:
        yield path


def _choices(value: object, path: str) -> str:
    paths = list(dict.fromkeys(islice(_paths(value, path.removesuffix(".")), _MAX_PATHS)))
    if not any(paths):
        return "these values have no fields, so leave --field out"
    return f"choose one of {quote_several(paths)} with --field"
