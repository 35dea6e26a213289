"""Long work as generators that pause after each slice.

The logic is written once. `vsbbf.Filter` runs the slices back to back, and the server lets other
requests in between them. Queries must be right at every pause; writers are kept out by the caller.
"""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

T = TypeVar("T")

Steps: TypeAlias = Generator[None, None, T]

SLICE_KEYS = 16_384
SLICE_BYTES = 1 << 20  # also the chunk size of the file format, so it cannot change


def finish(steps: Steps[T]) -> T:
    """Run all the steps now."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            result: T = stop.value
            return result
