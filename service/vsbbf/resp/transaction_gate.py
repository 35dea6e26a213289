"""Keeps other connections' commands out of a transaction."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from typing import TypeAlias

Scope: TypeAlias = bytes | None
"""A scope is the filter that a command is about, or None if that may be any."""


class TransactionGate:
    """Commands pass side by side, unless a transaction holds their filter."""

    def __init__(self) -> None:
        self.held: Collection[Scope] = ()
        self._inside: Counter[Scope] = Counter()
        self._turn = asyncio.Lock()
        self._left = asyncio.Event()

    def blocks(self, scope: Scope) -> bool:
        return bool(self.held) and (scope is None or scope in self.held or None in self.held)

    async def enter(self, scope: Scope) -> None:
        if self.blocks(scope):
            async with self._turn:
                pass
        self._inside[scope] += 1

    def leave(self, scope: Scope) -> None:
        self._inside[scope] -= 1
        if not self._inside[scope]:
            del self._inside[scope]
            self._left.set()

    @asynccontextmanager
    async def holding(self, scopes: Collection[Scope]) -> AsyncIterator[None]:
        async with self._turn:
            self.held = scopes
            try:
                while any(map(self.blocks, self._inside)):
                    self._left.clear()
                    await self._left.wait()
                yield
            finally:
                self.held = ()
