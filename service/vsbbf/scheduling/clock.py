"""Provides the time that windows go by."""

import time
from collections.abc import Callable
from typing import TypeAlias

Clock: TypeAlias = Callable[[], float]
"""A clock returns the seconds since the Unix epoch."""

_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_EPOCH = time.time() - time.clock_gettime(_STEADY)


def steady_time() -> float:
    """Return the wall clock as of start-up, carried on by a clock that no one can set.

    A wall clock that jumps forward would expire keys early.
    """
    return _EPOCH + time.clock_gettime(_STEADY)
