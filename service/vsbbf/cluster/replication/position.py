"""Defines a place in a log, in a way that tells one log from another of the same name."""

from typing import NamedTuple

from vsbbf.errors import Error


class Position(NamedTuple):
    """Holds a message's sequence, and the latest time of any message up to that one."""

    sequence: int = 0
    time: float = 0

    def contradicts(self, other: "Position") -> bool:
        """Return whether the two cannot lie in one log, since time would have run backwards."""
        return (self.sequence <= other.sequence and self.time > other.time) or (
            other.sequence <= self.sequence and other.time > self.time
        )


class LogReplacedError(Error):
    """A log no longer begins with the messages that it had."""

    def __init__(self) -> None:
        super().__init__(
            "its log has gone back or was made anew, so JetStream has lost acknowledged data"
        )


class DataMissingError(Error):
    """Something that is needed to rebuild a state is not in JetStream."""
