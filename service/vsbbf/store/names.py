"""Checks filter names, and lets one writer at a time hold each."""

import asyncio
import re
from bisect import bisect_left, bisect_right
from collections import deque

from vsbbf.errors import (
    FilterExistsError,
    FilterNotFoundError,
    InvalidNameError,
    TooManyFiltersError,
    quote,
)

MAX_NAME_BYTES = 512

_FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def check_name(name: str) -> str:
    if _FORBIDDEN.search(name) or not 1 <= len(name.encode()) <= MAX_NAME_BYTES:
        raise InvalidNameError(
            f"{quote(name)} is no filter name: use 1 to {MAX_NAME_BYTES} bytes of UTF-8 "
            "without control characters"
        )
    return name


def not_found(name: str) -> FilterNotFoundError:
    return FilterNotFoundError(
        f"there is no filter named {quote(check_name(name))}: create it first"
    )


def name_taken(name: str) -> FilterExistsError:
    return FilterExistsError(f"{quote(name)} exists: drop it first")


def too_many(limit: int) -> TooManyFiltersError:
    return TooManyFiltersError(
        f"the server is at its limit of {limit:,} filters (--max-filters): drop one, or raise the "
        "limit",
        limit=limit,
    )


def names_from(ordered: list[str], prefix: str, after: str | None, limit: int) -> list[str]:
    start = bisect_left(ordered, prefix)
    if after is not None:
        start = max(start, bisect_right(ordered, after))
    return [name for name in ordered[start : start + limit] if name.startswith(prefix)]


class NameLocks:
    """Locks go by name, not by filter, so a waiter acts on whatever has the name by its turn."""

    def __init__(self) -> None:
        self._waiters: dict[str, deque[asyncio.Future[None]] | None] = {}
        """This has an entry for each name that is held."""

    def is_held(self, name: str) -> bool:
        return name in self._waiters

    async def acquire(self, name: str) -> None:
        if name not in self._waiters:
            self._waiters[name] = None
            return
        waiters = self._waiters[name] = self._waiters[name] or deque()
        turn = asyncio.get_running_loop().create_future()
        waiters.append(turn)
        try:
            await turn
        except BaseException:
            if not turn.cancel() and not turn.cancelled():  # the lock had just been passed to us
                self.release(name)
            raise

    def release(self, name: str) -> None:
        waiters = self._waiters[name]
        while waiters:
            if not (turn := waiters.popleft()).done():
                turn.set_result(None)
                return
        del self._waiters[name]

    def hold(self, *names: str) -> "_Hold":
        # Everyone takes them in the same order, so no two wait for each other.
        return _Hold(self, sorted(set(names)))


class _Hold:
    """Holds several names' locks for the length of a block."""

    def __init__(self, locks: NameLocks, names: list[str]) -> None:
        self._locks = locks
        self._names = names
        self._held: list[str] = []

    async def __aenter__(self) -> None:
        try:
            for name in self._names:
                await self._locks.acquire(name)
                self._held.append(name)
        except BaseException:
            await self.__aexit__()
            raise

    async def __aexit__(self, *_: object) -> None:
        while self._held:
            self._locks.release(self._held.pop())
