"""Reads a field of each value in JSON Lines or a JSON array."""

import json
import re
from collections.abc import Iterator
from itertools import chain

from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, KeyBatch, UnreadableError
from vsbbf.cli.reading.layout import normalize_name
from vsbbf.errors import quote

_SPACE = re.compile(r"[ \t\n\x1a]*")
_NUMBER_TAIL = re.compile(r"[-+.eE]*")
_PUNCTUATION = {
    ("outside", "["): "start",
    ("start", "]"): "outside",
    ("value", "]"): "outside",
    ("value", ","): "comma",
}
_MISSING = object()
_SAMPLE_VALUES = 10_000
"""If none of the first so many has the field, its name is taken to be wrong."""
_KINDS = {float: "a number with a fraction or exponent", bool: "a boolean", list: "an array"}

# Integers stay as they are written, however long.
_decode = json.JSONDecoder(parse_int=lambda text: "0" if text == "-0" else text).raw_decode


def read_json(texts: Iterator[str], field: str | None, keep_records: bool) -> Iterator[KeyBatch]:
    values, picker = _Values(), _Picker(field)
    for text in chain(texts, [None]):
        keys, records = [], []
        for value, record in values.feed(text):
            try:
                keys.append(picker.pick(value))
            except UnreadableError as error:
                raise UnreadableError(str(error), values.line) from None
            if keep_records:
                records.append(re.sub(r"\n\s*", " ", record))
        if picker.unmatched and (text is None or picker.unmatched > _SAMPLE_VALUES):
            raise UnreadableError(picker.error_text)
        yield KeyBatch(keys, values.line, records if keep_records else None)


class _Values:
    """Parses top-level values one after another. An array stands for its elements."""

    def __init__(self) -> None:
        self._text, self._at, self._lines = "", 0, 1
        self._state = "outside"
        """Inside an array, the state is "start", or "value" or "comma" just after one of those."""

    @property
    def line(self) -> int:
        return self._lines + self._text.count("\n", 0, self._at)

    def feed(self, more: str | None) -> Iterator[tuple[object, str]]:
        """Yield the values that this text completes, each with its own text.

        None ends the input.
        """
        self._lines = self.line
        self._text = text = self._text[self._at :] + (more or "")
        self._at = 0
        while (at := _SPACE.match(text, self._at).end()) < len(text):  # type: ignore[union-attr]
            if state := _PUNCTUATION.get((self._state, text[at])):
                self._state, self._at = state, at + 1
                continue
            try:
                if self._state == "value":
                    raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
                value, end = _decode(text, at)
            except json.JSONDecodeError as error:
                # No token spans lines, so only a fault in the last one may be for want of more.
                if more is not None and text.find("\n", error.pos) < 0:
                    break
                line = self._lines + text.count("\n", 0, error.pos)
                raise UnreadableError(f"this is not JSON ({error.msg})", line) from None
            except RecursionError:
                raise UnreadableError("the JSON is nested too deeply", self.line) from None
            if more is not None and text[at] not in '"{[' and _NUMBER_TAIL.fullmatch(text, end):
                break
            self._at, self._state = end, "outside" if self._state == "outside" else "value"
            yield value, text[at:end]
        if len(text) - self._at > MAX_RECORD_CHARS:
            raise UnreadableError(
                f"this is not JSON, or one value is over {MAX_RECORD_CHARS:,} characters", self.line
            )
        if more is None and self._state != "outside":
            raise UnreadableError("the JSON array is cut short: get the whole file", self.line)


class _Picker:
    """Takes the key out of each value."""

    def __init__(self, field: str | None) -> None:
        self.unmatched: int | None = 0
        """This counts how many values have lacked the field, until one has it."""
        self.error_text = ""
        self._field = field

    def pick(self, value: object) -> str:
        """Return a value's key, which is empty for null and for a missing field."""
        if self._field is not None:
            whole, value = value, _member(value, self._field)
            if value is not _MISSING:
                self.unmatched = None
            elif self.unmatched is not None:
                self.unmatched += 1
                self.error_text = (
                    self.error_text
                    or f"no value has the field {quote(self._field)}: {_choices(whole)}"
                )
        if isinstance(value, str):
            return value
        if value is None or value is _MISSING:
            return ""
        if isinstance(value, dict):
            raise UnreadableError(f"a key cannot be an object: {_choices(value)}")
        raise UnreadableError(
            f"a key is a string or an integer, and this is {_KINDS[type(value)]}: convert it with "
            "jq first"
        )


def _member(value: object, path: str) -> object:
    if not isinstance(value, dict):
        return _MISSING
    if path in value:
        return value[path]
    wanted = normalize_name(path)
    for name, member in value.items():
        if (name := normalize_name(name)) == wanted:
            return member
        if wanted.startswith(f"{name}.") and isinstance(member, dict):
            return _member(member, path.split(".", name.count(".") + 1)[-1])
    return _MISSING


def _choices(value: object) -> str:
    if not isinstance(value, dict):
        return "these values are no objects, so leave --column out"
    names = ", ".join(map(quote, list(value)[:20]))
    return f"choose one of {names} with --column, or unwrap a list with jq -c '.NAME[]'"
