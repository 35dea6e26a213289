"""Parses JSON as it arrives, and goes into chosen lists so that those may be of any length.

The methods that parse are generators. They yield each item that they find, and yield None when they
need more text. That lets the caller pass on what it has before it waits for more.
"""

import json
import re
from collections.abc import Callable, Generator
from functools import partial
from typing import TypeAlias, TypeVar

from vsbbf.cli.reading.batches import MAX_RECORD_CHARS, UnreadableError
from vsbbf.cli.reading.layout import normalize_name

T = TypeVar("T")

Item: TypeAlias = tuple[object, str]
"""An item is a value with its own text."""

_Scan: TypeAlias = Generator[Item | None, None, T]

_SPACE = re.compile(r"[ \t\n\x1a]*")
_NUMBER_TAIL = re.compile(r"[-+.eE]*")
_MAX_REMEMBERED_MEMBERS = 20

# Integers stay as they are written, however long.
_decode = json.JSONDecoder(parse_int=lambda text: "0" if text == "-0" else text).raw_decode


def rest_of_path(path: str, name: str) -> str | None:
    """Return what is left of a dotted path inside the member of this name, if it leads there."""
    wanted, name = normalize_name(path), normalize_name(name)
    if wanted == name:
        return ""
    return path.split(".", name.count(".") + 1)[-1] if wanted.startswith(f"{name}.") else None


class JsonScanner:
    """Finds the items of a JSON text, which may be many values one after another."""

    def __init__(self, first_line: int) -> None:
        self._text, self._at, self._lines = "", 0, first_line
        self._has_ended = False
        self.has_found_list = False
        self.lacking = 0
        """This counts the values that did not have the list."""
        self.other_members: dict[str, object] = {}
        """These are the first members that were passed over, as choices for an error's text."""

    @property
    def line(self) -> int:
        return self._lines + self._text.count("\n", 0, self._at)

    def feed(self, more: str) -> None:
        """Take more text. An empty one ends the input."""
        self._lines = self.line
        self._text, self._at, self._has_ended = self._text[self._at :] + more, 0, not more

    def items(self, lists: list[str]) -> _Scan[None]:
        """Yield the top-level values, where an array stands for its elements.

        With `lists`, yield instead the elements of the list at the first of those paths. Each
        further path leads on to a list inside those elements.
        """
        while first := (yield from self._peek()):
            if first == "[" and lists[:1] != [""]:
                yield from self._each("]", partial(self._find, lists))
            else:
                yield from self._find(lists)

    def _find(self, lists: list[str]) -> _Scan[None]:
        if not lists:
            yield (yield from self._value())
            return
        first = yield from self._peek()
        if not lists[0]:
            self.has_found_list |= len(lists) == 1
            # Some services leave out the brackets around a list of one.
            find_in_element = partial(self._find, lists[1:])
            yield from self._each("]", find_in_element) if first == "[" else find_in_element()
            return
        matches: list[str] = []
        if first == "{":
            yield from self._each("}", partial(self._member, lists, matches))
        else:
            yield from self._value()
        self.lacking += not matches

    def _member(self, lists: list[str], matches: list[str]) -> _Scan[None]:
        name, text = yield from self._value()
        if not text.startswith('"'):
            raise UnreadableError("this is not JSON (Expecting a name in quotes)", self.line)
        yield from self._expect(":")
        if (rest := rest_of_path(lists[0], name := str(name))) is not None:
            matches.append(name)
            yield from self._find([rest, *lists[1:]])
            return
        value, _ = yield from self._value()
        if not self.has_found_list and len(self.other_members) < _MAX_REMEMBERED_MEMBERS:
            self.other_members[name] = value

    def _each(self, closing: str, read_one: Callable[[], _Scan[None]]) -> _Scan[None]:
        """Read each element or member of the array or object that starts here."""
        self._at += 1
        if (yield from self._peek()) == closing:
            self._at += 1
            return
        yield from read_one()
        while (yield from self._expect(f",{closing}")) == ",":
            yield from read_one()

    def _expect(self, marks: str) -> _Scan[str]:
        if not (mark := (yield from self._peek())):
            raise self._cut_short()
        if mark not in marks:
            expected = " or ".join(map(repr, marks))
            raise UnreadableError(f"this is not JSON (Expecting {expected})", self.line)
        self._at += 1
        return mark

    def _peek(self) -> _Scan[str]:
        """Go to the next character that is no space, and return it. At the end, return nothing."""
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or self._has_ended:
                return self._text[self._at : self._at + 1]
            yield None

    def _value(self) -> _Scan[Item]:
        if self._text[self._at : self._at + 1] in " \t\n" and not (yield from self._peek()):
            raise self._cut_short()
        while (item := self._whole_value()) is None:
            if len(self._text) - self._at > MAX_RECORD_CHARS:
                raise UnreadableError(
                    f"this is not JSON, or one value is over {MAX_RECORD_CHARS:,} characters: if "
                    "it holds a list of the keys, name that, as in --field 'data[].id'",
                    self.line,
                )
            yield None
        return item

    def _whole_value(self) -> Item | None:
        """Parse the value that starts here, or return None if the rest of it is yet to come."""
        text, at = self._text, self._at
        try:
            value, end = _decode(text, at)
        except json.JSONDecodeError as error:
            # No token spans lines, so only a fault in the last one may be for want of more.
            if not self._has_ended and text.find("\n", error.pos) < 0:
                return None
            line = self._lines + text.count("\n", 0, error.pos)
            raise UnreadableError(f"this is not JSON ({error.msg})", line) from None
        except RecursionError:
            raise UnreadableError("the JSON is nested too deeply", self.line) from None
        if not self._has_ended and text[at] not in '"{[' and _NUMBER_TAIL.fullmatch(text, end):
            return None
        self._at = end
        return value, text[at:end]

    def _cut_short(self) -> UnreadableError:
        return UnreadableError("the JSON is cut short: get the whole file", self.line)
