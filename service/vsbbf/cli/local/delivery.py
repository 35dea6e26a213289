"""Checks, as far as that can be done, that the lines which `dedupe` has printed have arrived."""

import os
import select
import stat
import sys
import time
from array import array

from vsbbf.filesystem import sync_file

try:
    import fcntl
    import termios
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

DRAIN_SECONDS = 1
"""After this long, a reader that is still there is trusted to take the rest."""


def confirm_delivery() -> None:
    """Sync an output that is a file. For a pipe, raise if its reader has left lines unread."""
    descriptor = sys.stdout.fileno()
    mode = os.fstat(descriptor).st_mode
    if stat.S_ISREG(mode):
        sync_file(descriptor)
    elif stat.S_ISFIFO(mode) and fcntl and sys.platform == "linux":
        _wait_until_drained(descriptor)


def _wait_until_drained(descriptor: int) -> None:
    # With no events asked for, a poll reports only that the reader has gone.
    (poller := select.poll()).register(descriptor, 0)
    deadline, unread_bytes, has_gone = time.monotonic() + DRAIN_SECONDS, array("i", [0]), False
    while time.monotonic() < deadline:
        fcntl.ioctl(descriptor, termios.FIONREAD, unread_bytes)
        if not unread_bytes[0]:
            return
        if has_gone:
            raise BrokenPipeError
        has_gone = bool(poller.poll(10))
