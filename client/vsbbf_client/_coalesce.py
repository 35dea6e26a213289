"""Concurrent single-key calls share requests, since a request costs far more than a key."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeAlias

from vsbbf_client._errors import Error
from vsbbf_client._keys import CHUNK_BYTES, CHUNK_KEYS

_Waiter: TypeAlias = tuple[bytes, asyncio.Future[bool]]
Sender: TypeAlias = Callable[[list[bytes]], Awaitable[list[bool]]]

# Refusals of a whole batch that some of its keys would not have met alone.
_CAUSED_BY_SOME = ("filter_full", "too_large", "invalid_key")


class Coalescer:
    """Each lane has one request under way, and the keys that come meanwhile form the next.

    No key waits for a timer, and none joins a request that was sent before it was asked about.
    """

    def __init__(self) -> None:
        self._lanes: dict[tuple[str, str], deque[_Waiter]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def submit(self, lane: tuple[str, str], key: bytes, send: Sender) -> asyncio.Future[bool]:
        answer: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if lane not in self._lanes:
            self._lanes[lane] = deque()
            task = asyncio.create_task(self._drain(lane, send))
            self._tasks.add(task)
            task.add_done_callback(partial(self._end, lane, self._lanes[lane]))
        self._lanes[lane].append((key, answer))
        return answer

    async def finish(self) -> None:
        """Wait until every key has its answer."""
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def _drain(self, lane: tuple[str, str], send: Sender) -> None:
        waiting = self._lanes[lane]
        batch: list[_Waiter] = []
        try:
            while batch := _take(waiting):
                try:
                    await _answer(batch, send)
                except Exception as error:
                    for _, answer in batch:
                        if not answer.done():
                            answer.set_exception(error)
        finally:
            del self._lanes[lane]
            for _, answer in batch:
                answer.cancel()

    def _end(
        self, lane: tuple[str, str], waiting: deque[_Waiter], task: asyncio.Task[None]
    ) -> None:
        self._tasks.discard(task)
        if self._lanes.get(lane) is waiting:  # it was cancelled before its first step
            del self._lanes[lane]
        for _, answer in waiting:
            answer.cancel()


def _take(waiting: deque[_Waiter]) -> list[_Waiter]:
    batch: list[_Waiter] = []
    size = 0
    while waiting and len(batch) < CHUNK_KEYS and size < CHUNK_BYTES:
        key, answer = waiting.popleft()
        if not answer.cancelled():
            batch.append((key, answer))
            size += len(key) + 1
    return batch


async def _answer(batch: list[_Waiter], send: Sender) -> None:
    try:
        results = await send([key for key, _ in batch])
    except Error as error:
        if error.code not in _CAUSED_BY_SOME:
            raise
        if len(batch) > 1:
            await _answer(batch[: len(batch) // 2], send)
            await _answer(batch[len(batch) // 2 :], send)
        else:
            [(_, answer)] = batch
            if not answer.done():
                answer.set_exception(error)
        return
    for (_, answer), result in zip(batch, results, strict=True):
        if not answer.done():
            answer.set_result(result)
