"""Defines what the readers pass on."""

from dataclasses import dataclass, field

from vsbbf.cli.app import say
from vsbbf.errors import Error

MAX_RECORD_CHARS = 16 << 20


class UnreadableError(Error):
    """Reading on could give other keys than the file's author meant."""

    def __init__(self, detail: str, line: int | None = None) -> None:
        super().__init__(detail)
        self.line = line


@dataclass(slots=True)
class KeyBatch:
    """Holds the keys from one stretch of a file."""

    keys: list[str]
    line: int
    """This is the last line that the batch covers."""
    records: list[str] | None = None
    """This holds the text that each key came from, if that is wanted and is not the key itself."""
    heading: str | None = None
    file: str = ""

    @property
    def place(self) -> str:
        return f"line {self.line:,} of {self.file}"


@dataclass(slots=True)
class Tally:
    """Keeps the counts and the warnings for all the input together."""

    read_bytes: int = 0
    total_bytes: int | None = None
    empty: int = 0
    is_typed: bool = False
    _warned: set[str] = field(default_factory=set)

    def has_warned(self, kind: str) -> bool:
        return kind in self._warned

    def warn(self, kind: str, text: str) -> None:
        """Print each kind of warning once, and immediately, since a stream may never end."""
        if kind not in self._warned:
            self._warned.add(kind)
            say(f"warning: {text}")
