"""Defines what the stages of reading share, and what they pass on."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from vsbbf.cli.app import say
from vsbbf.cli.flags import FileFlags
from vsbbf.errors import Error, quote

MAX_RECORD_CHARS = 16 << 20


class UnreadableError(Error):
    """Reading on could give other keys than the file's author meant."""

    def __init__(self, detail: str, line: int | None = None) -> None:
        super().__init__(detail)
        self.line = line


class RecordOptions(NamedTuple):
    """Says what a command needs beside the keys. A record is the line or row that a key is from."""

    keep: bool = False
    keep_empty: bool = False
    """Records that have no key are kept too."""
    whole_rows: bool = False
    """A line that would be refused for want of a column is a key as a whole."""


class Cells(NamedTuple):
    """Holds the values that a reader has found in one stretch of a file."""

    columns: list[list[str]]
    """There is one column for each part of the key."""
    line: int
    """This is the last line that the stretch covers."""
    records: list[str] | None = None
    """These may be left out if they are not wanted, or are the values themselves."""
    heading: str | None = None


@dataclass(slots=True)
class KeyBatch:
    """Holds the keys from one stretch of a file."""

    keys: list[str]
    line: int
    file: str
    records: list[str] | None = None
    has_key: list[bool] | None = None
    """If there are more records than keys, this marks the records that have one."""
    heading: str | None = None
    has_raw_bytes: bool = False
    """Bytes that are not UTF-8 stand in the text as surrogates, as they do in a file's name."""

    @property
    def place(self) -> str:
        return f"line {self.line:,} of {self.file}"

    def quoted_key(self, position: int) -> str:
        key = self.keys[position]
        is_text = not self.has_raw_bytes or key.isprintable()
        return quote(key if is_text else key.encode(errors="surrogateescape"))

    @property
    def encoded_keys(self) -> list[str] | list[bytes]:
        """Return the keys as a filter takes them."""
        if self.has_raw_bytes:
            return [key.encode(errors="surrogateescape") for key in self.keys]
        return self.keys


@dataclass(slots=True)
class Tally:
    """Keeps the counts and the warnings for all the input together."""

    read_bytes: int = 0
    total_bytes: int | None = None
    empty: int = 0
    skipped_lines: Counter[str] = field(default_factory=Counter)
    """This counts the lines that gave no key, by the reason that is reported for them."""
    is_typed: bool = False
    said: set[str] = field(default_factory=set)

    @property
    def skipped(self) -> int:
        return self.empty + self.skipped_lines.total()


@dataclass(slots=True)
class InputFile:
    """Describes one file while it is being read."""

    label: str
    flags: FileFlags
    records: RecordOptions
    tally: Tally
    allows_raw_bytes: bool
    understood: dict[str, str] = field(default_factory=dict)
    """This says how the file is being read, in words for `--dry-run`."""

    @property
    def line_offset(self) -> int:
        """Return how many lines --skip-lines has cut off. Line numbers still count those."""
        return self.flags.skip_lines or 0

    @property
    def may_take_whole_rows(self) -> bool:
        """Return whether a row that holds more than one key can be a key as a whole."""
        flags = self.flags
        is_directed = flags.columns or flags.format or flags.delimiter or flags.header
        return self.records.whole_rows and not is_directed

    def say_once(self, kind: str, text: str) -> None:
        """Print each kind of message once, and immediately, since a stream may never end."""
        if kind not in self.tally.said:
            self.tally.said.add(kind)
            say(text)

    def warn(self, kind: str, text: str) -> None:
        self.say_once(kind, f"warning: {self.label}: {text}")
