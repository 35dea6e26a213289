"""Runs a flow: each effect that it yields is performed, and the outcome sent or thrown back."""

from collections.abc import Awaitable, Callable, Generator
from contextlib import closing
from typing import Any, Generic, TypeVar

E = TypeVar("E")
T = TypeVar("T")


class _Progress(Generic[E, T]):
    """Holds the effect that a flow waits for or, once it is done, its result."""

    effect: E
    result: T

    def __init__(self, flow: Generator[E, Any, T]) -> None:
        self.is_done = False
        self.resume(flow.send, None)

    def resume(self, send_or_throw: Callable[[Any], E], outcome: object) -> None:
        """Run the flow to its next effect, or to its end."""
        try:
            self.effect = send_or_throw(outcome)
        except StopIteration as stop:
            self.is_done, self.result = True, stop.value


def drive(flow: Generator[E, Any, T], perform: Callable[[E], object]) -> T:
    with closing(flow):
        progress = _Progress(flow)
        while not progress.is_done:
            try:
                outcome = perform(progress.effect)
            except Exception as error:
                progress.resume(flow.throw, error)
            else:
                progress.resume(flow.send, outcome)
        return progress.result


async def drive_async(flow: Generator[E, Any, T], perform: Callable[[E], Awaitable[object]]) -> T:
    with closing(flow):
        progress = _Progress(flow)
        while not progress.is_done:
            try:
                outcome = await perform(progress.effect)
            except Exception as error:
                progress.resume(flow.throw, error)
            else:
                progress.resume(flow.send, outcome)
        return progress.result
