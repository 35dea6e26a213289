"""Defines long work as a generator that pauses after each slice, and drives such generators.

The logic is written once. `vsbbf.Filter` runs the slices back to back, and the server lets other
requests in between them. A query must get the right answer at every pause. Keeping other writers
out is the caller's job.
"""

from collections.abc import Generator
from typing import Any, Generic, TypeAlias, TypeVar

T = TypeVar("T")

Steps: TypeAlias = Generator[None, None, T]

SLICE_KEYS = 16_384
SLICE_BYTES = 1 << 20  # This is also the chunk size of the file format, so it cannot change.


class Stepper(Generic[T]):
    """Runs a generator one step at a time, so that the caller decides what happens in between."""

    __slots__ = ("_generator", "result", "yielded")

    result: T
    """This is what the generator returned, once `step` has returned False."""
    yielded: Any
    """This is what the generator yielded at its last pause."""

    def __init__(self, generator: Generator[Any, Any, T]) -> None:
        self._generator = generator

    def step(self, value: object = None) -> bool:
        """Send the generator a value and run it to its next pause. Return False if it has ended."""
        try:
            self.yielded = self._generator.send(value)
        except StopIteration as stop:
            self.result = stop.value
            return False
        return True


def finish(steps: Steps[T]) -> T:
    """Run all the steps now, and return their result."""
    stepper = Stepper(steps)
    while stepper.step():
        pass
    return stepper.result
