"""Lets one command at a time change a filter file.

A save replaces the file, and a new one does not exist yet, so the lock is on a second file beside
it. That is deleted afterwards, so that it is not shipped along with the filter. The `filelock`
library would leave it behind.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vsbbf.cli.app import ExitError, say

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

_POLL_SECONDS = 0.05


@contextmanager
def write_lock(path: Path, label: str, wait_seconds: float) -> Iterator[None]:
    """Hold the lock of a file. The system frees it if the command is killed."""
    lock_path = path.with_name(f".{path.name}.lock")
    deadline, has_said = time.monotonic() + wait_seconds, False
    while (descriptor := _try_lock(lock_path, label)) is None:
        if time.monotonic() >= deadline:
            raise ExitError(
                f"another command is still changing {label}, so this one did nothing: run it "
                "again later, or raise --timeout"
            )
        if not has_said:
            has_said = True
            say(f"waiting for another command that is changing {label}")
        time.sleep(_POLL_SECONDS)
    try:
        yield
    finally:
        with suppress(OSError):
            lock_path.unlink()
        os.close(descriptor)


def _try_lock(lock_path: Path, label: str) -> int | None:
    # Without flock, to have created the file is the lock. Windows deletes it when it is closed.
    flags = os.O_NOFOLLOW if fcntl else os.O_EXCL | getattr(os, "O_TEMPORARY", 0)
    try:
        descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT | flags, 0o666)
    except FileExistsError:
        return None
    except OSError as error:
        raise ExitError(f"cannot lock {label} through {lock_path}: {error.strerror}") from None
    with suppress(BlockingIOError, FileNotFoundError):
        if fcntl:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have deleted this file, and a third command may hold a new one.
        if os.path.samestat(os.fstat(descriptor), lock_path.stat()):
            return descriptor
    os.close(descriptor)
    return None
