"""Defines a filter as the store holds it: its name, its bits and its metadata."""

from dataclasses import dataclass, field
from typing import NamedTuple

from vsbbf.errors import FilterDamagedError, quote
from vsbbf.filter.core import Core
from vsbbf.filter.stats import new_epoch
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.store.contents.interface import ExactContents
from vsbbf.store.mirror import Doubt, Mirror


class FilterMetadata(NamedTuple):
    """This is what the store keeps about a filter that its filter file does not hold."""

    expires_at: float | None = None
    complete: bool = False


NO_METADATA = FilterMetadata()


@dataclass(slots=True, eq=False)
class Entry:
    """An entry stands for one filter for its whole life, whatever names that has."""

    name: str
    core: Core | None
    """This is None if the filter is damaged, followed or exact."""
    damage: str | None = None
    metadata: FilterMetadata = NO_METADATA
    id: int = 0
    last_record_number: int = 0
    """This is the number of the filter's last record in the write-ahead log."""
    epoch: str = field(default_factory=new_epoch)
    mirror: Mirror | None = None
    """A followed filter has a mirror, which holds its bits."""
    exact: ExactContents | None = None
    unsaved: bool = False
    """While this is set, the filter may have bits that are not on disk in any form."""

    def require_core(self) -> Core:
        """Return the bits that queries probe, or raise if the filter is damaged."""
        if self.core:
            return self.core
        if self.mirror:
            return self.mirror.core
        if self.exact and not self.damage:
            return self.exact.bits
        raise FilterDamagedError(
            f"the stored data of {quote(self.name)} is damaged (the server's log says where): "
            "import it from a backup, swap a rebuilt filter in, or drop it"
        )

    def doubt(self, if_complete: bool) -> Doubt | None:
        """Return why the filter cannot vouch for an absence now, or None if it can."""
        if self.mirror:
            return self.mirror.doubt(needs_primary=if_complete)
        return "incomplete" if if_complete and not self.metadata.complete else None

    def signal_change(self) -> None:
        """Tell the readers of shared memory that the name or the complete mark is changing."""
        if self.core:
            self.core.layout_signal()
        elif self.exact:
            self.exact.bits.layout_signal()

    async def release(self) -> None:
        """Give back the memory of a filter that has no name."""
        if self.core:
            await run_cooperatively(self.core.release())
        elif self.exact:
            await self.exact.release()

    def ttl(self, now: float) -> float | None:
        """Return the seconds until the filter expires, or None if it never does."""
        expires_at = self.metadata.expires_at
        return expires_at and max(expires_at - now, 0)
