"""Defines what the commands that stream keys need of a filter."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

Answers: TypeAlias = Sequence[int]
"""There is one answer for each key, which is true or false."""


class Target(ABC):
    """This is a filter on a server, in a file or in memory."""

    label: str
    is_remote = False
    upkeep: Callable[[], None] | None = None
    """If there is one, this is called between batches, and every second while no input comes."""

    @abstractmethod
    def add_many(self, keys: list[Any]) -> Answers: ...

    @abstractmethod
    def contains_many(self, keys: list[Any]) -> Answers: ...

    @property
    @abstractmethod
    def over_capacity(self) -> bool: ...

    @abstractmethod
    def warnings(self) -> list[str]:
        """Return what its user should know of the filter after the last batch."""

    def one_batch(self) -> AbstractContextManager[None]:
        """Return a block within which one batch is answered and printed."""
        return nullcontext()
