"""Starting a coroutine without a task.

Most store calls finish without waiting, and a task would cost more than they do. Python has this
built in from 3.12, but only with a task object for each call.
"""

import asyncio
from collections.abc import Coroutine, Generator
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Unfinished(Generic[T]):
    """A coroutine that has begun to wait. It may hold locks, so a task must await this."""

    def __init__(
        self, coroutine: Coroutine[Any, Any, T], awaited: asyncio.Future[Any] | None
    ) -> None:
        self._coroutine = coroutine
        self._awaited = awaited
        self._mark(taken_up=True)

    def __await__(self) -> Generator[Any, None, T]:
        self._mark(taken_up=False)
        awaited = self._awaited
        try:
            while True:
                try:
                    yield awaited
                except BaseException as error:
                    awaited = self._coroutine.throw(error)
                else:
                    awaited = self._coroutine.send(None)
        except StopIteration as stop:
            result: T = stop.value
            return result

    def _mark(self, taken_up: bool) -> None:
        # The handshake between a future and the task that waits for it. Left open, it would
        # break the next task to await the same future.
        if self._awaited is not None:
            self._awaited._asyncio_future_blocking = not taken_up


def start(coroutine: Coroutine[Any, Any, T]) -> T | Unfinished[T]:
    """Run until it ends or first waits. Up to there, it must not need a current task."""
    try:
        return Unfinished(coroutine, coroutine.send(None))
    except StopIteration as stop:
        result: T = stop.value
        return result


async def in_task() -> None:
    """Before a timeout, which needs a task, in code that a request can reach without a wait."""
    if asyncio.current_task() is None:
        await asyncio.sleep(0)
