"""A real pseudo-terminal."""

import os
import pty
from contextlib import contextmanager, suppress


@contextmanager
def terminal():
    """Gives both its ends, and a function that returns all that has been written to the far one."""
    ours, theirs = pty.openpty()
    os.set_blocking(ours, False)
    shown = bytearray()

    def screen():
        with suppress(BlockingIOError):
            shown.extend(os.read(ours, 1 << 16))
        return shown.decode(errors="replace")

    try:
        yield ours, theirs, screen
    finally:
        os.close(ours)
        os.close(theirs)
