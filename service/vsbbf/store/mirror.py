"""Defines what the store needs of a filter that follows another store."""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from vsbbf.filter.core import Core
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock

Doubt: TypeAlias = Literal[
    "connecting", "scanning", "silent", "refused", "replica_cut_off", "incomplete"
]
"""A doubt is the reason why every key is reported as maybe present."""


@dataclass(frozen=True, slots=True)
class FollowStats:
    """How a followed filter stands to its source. `progress` is of the scan under way, to 1.

    `prefix` is percent-encoded.
    """

    source: str
    prefix: str
    state: Literal["syncing", "live"]
    reason: Doubt | None
    detail: str | None
    progress: float
    scanned_keys: int
    lag_seconds: float | None
    rebuilding: bool
    scans: int


class Mirror(Protocol):
    """A mirror keeps a filter in step with a source. The package `follow` implements it."""

    name: str
    prefix: str
    """All the keys that the mirror knows of start with this, which is percent-encoded."""

    @property
    def core(self) -> Core:
        """Return the present bits. A rebuild replaces them, and they are never written to disk."""

    async def start(self, budget: Budget, clock: Clock) -> None: ...

    async def close(self) -> None: ...

    def doubt(self) -> Doubt | None: ...

    async def fence(self) -> Doubt | None:
        """Catch up with all that the source has acknowledged so far, or say why not."""

    def rebuild(self) -> None: ...

    def stats(self) -> FollowStats: ...
