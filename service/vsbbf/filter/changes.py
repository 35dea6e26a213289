"""What happens to a filter, with every decision already made, so that a log can repeat it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from vsbbf.filter.sizing.plan import LayerPlan
from vsbbf.filter.spec import OnFull
from vsbbf.kernel.buffers import Bytes


class Inserted(NamedTuple):
    """Each of these keys changed a bit of this layer."""

    slot: int
    layer: int
    digests: Bytes


class Counted(NamedTuple):
    slot: int
    keys: int
    over_capacity: bool


class Grew(NamedTuple):
    slot: int
    plan: LayerPlan


class Renewed(NamedTuple):
    number: int


class Cleared(NamedTuple):
    """This is only read from older logs. A clear is logged as the filter's new, empty base."""


class Shrunk(NamedTuple):
    plans: list[LayerPlan]
    error_rate: float
    on_full: OnFull


Change: TypeAlias = Inserted | Counted | Grew | Renewed | Cleared | Shrunk

Journal: TypeAlias = Callable[[Change], None]
"""Hears of what an insert decides, before the next pause."""
