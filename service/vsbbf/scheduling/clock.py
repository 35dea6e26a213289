"""Provides the time that windows go by."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

Clock: TypeAlias = Callable[[], float]
"""A clock returns the seconds since the Unix epoch."""

_read_steady: Clock
if hasattr(time, "clock_gettime"):
    # Linux's monotonic clock stands still while the machine is suspended, and this one does not.
    _STEADY_ID = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
    _read_steady = partial(time.clock_gettime, _STEADY_ID)
else:
    _STEADY_ID, _read_steady = -1, time.monotonic

_EPOCH = time.time() - _read_steady()


def steady_time() -> float:
    """Return the wall clock as of start-up, carried on by a clock that no one can set.

    A wall clock that jumps forward would expire keys early.
    """
    return _EPOCH + _read_steady()


def system_clock_behind(clock: Clock) -> tuple[int, float]:
    """Return the id by which C can read this clock and the seconds to add, or else an id of -1."""
    return (_STEADY_ID if clock is steady_time else -1), _EPOCH
