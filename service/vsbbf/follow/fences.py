"""Proves how fresh a followed filter is. A fence shows that every earlier write was reported."""

import asyncio
import re

from vsbbf.follow.connection import SourceConnection, SourceError, SourceRefusedError
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import wait_at_most

HEARTBEAT_SECONDS = 0.2
MAX_LAG_SECONDS = 1.0

# SWAPDB changes every key and reports none. Only its counter shows it, unless that is reset.
_SILENT_CHANGES = re.compile(rb"cmdstat_(?:swapdb|config\|resetstat):calls=[^\r]*|role:\w+")
_PINGS = re.compile(rb"cmdstat_ping:calls=(\d+)")


class Fences:
    """Sends one fence after another, as a heartbeat and whenever a query asks for one."""

    def __init__(self, connection: SourceConnection) -> None:
        self.passed_at: float | None = None
        """This is when the last fence that has come back was sent."""
        self.is_cut_off = False
        """The store is a replica, and has lost its primary."""
        self._connection = connection
        self._wanted = asyncio.Event()
        self._next: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._under_way = self._next
        self._last_changes: list[bytes] | None = None
        self._last_pings = 0

    async def run(self) -> None:
        try:
            while True:
                # Whoever asks from now on needs a later fence. All who asked so far share this one.
                self._wanted.clear()
                self._under_way, self._next = self._next, asyncio.get_running_loop().create_future()
                await self._fence()
                self._under_way.set_result(True)
                await wait_at_most(HEARTBEAT_SECONDS, self._wanted)
        finally:
            for fence in (self._under_way, self._next):
                if not fence.done():
                    fence.set_result(False)

    async def pass_one(self, timeout_seconds: float | None = None) -> bool:
        self._wanted.set()
        done, _ = await asyncio.wait([self._next], timeout=timeout_seconds)
        return any(fence.result() for fence in done)

    async def _fence(self) -> None:
        sent_at = steady_time()
        # Reports go out at the end of the store's loop pass, so the first reply can overtake them.
        await self._connection.call("PING")
        sections = (self._connection.call("INFO", each) for each in ("commandstats", "replication"))
        info = b"".join(await asyncio.gather(*sections))
        if (pings := _PINGS.search(info)) is None and self._last_changes is None:
            raise SourceRefusedError(
                "its INFO has no command counts, so a SWAPDB would go unnoticed"
            )
        changes, count = _SILENT_CHANGES.findall(info), int(pings[1]) if pings else 0
        is_first = self._last_changes is None
        if not is_first and (changes != self._last_changes or count <= self._last_pings):
            raise SourceError("its databases were swapped, its role changed or its counters reset")
        self._last_changes, self._last_pings, self.passed_at = changes, count, sent_at
        self.is_cut_off = b"master_link_status:down" in info
