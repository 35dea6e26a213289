"""Lets one writer at a time hold each filter name."""

import asyncio
from collections import deque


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
