"""Counts how much of a log lies after its latest snapshot."""

import asyncio
import math
from collections import deque

_SMALLEST_STEP_BYTES = 4096
_STEPS = 64


class Backlog:
    """Adds up the messages' weights in a few steps, so that it can forget the older ones."""

    def __init__(self) -> None:
        self.size_bytes = 0
        self.alarm_bytes = math.inf
        self.alarm = asyncio.Event()
        """This is set by each message that leaves the backlog at `alarm_bytes` or more."""
        self._steps: deque[list[int]] = deque()
        """Each step is its last sequence and its weight."""

    def add(self, sequence: int, weight: int) -> None:
        step_bytes = max(self.size_bytes // _STEPS, _SMALLEST_STEP_BYTES)
        if not self._steps or self._steps[-1][1] >= step_bytes:
            self._steps.append([sequence, 0])
        self._steps[-1][:] = sequence, self._steps[-1][1] + weight
        self.size_bytes += weight
        if self.size_bytes >= self.alarm_bytes:
            self.alarm.set()

    def forget(self, sequence: int) -> None:
        while self._steps and self._steps[0][0] <= sequence:
            self.size_bytes -= self._steps.popleft()[1]

    def clear(self) -> None:
        self._steps.clear()
        self.size_bytes = 0
