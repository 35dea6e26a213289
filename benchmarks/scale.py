"""`--quick` runs every suite at a size that shows only whether it still works."""

from typing import TypeVar

T = TypeVar("T")

is_quick = False
"""It is set before any suite is imported."""


def choose(full: T, quick: T) -> T:
    return quick if is_quick else full
