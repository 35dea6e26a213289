"""Lets one command at a time change a filter file.

The file itself cannot carry the lock, since a save replaces it and it may not exist yet. So the
lock is on a second file beside it. That is deleted afterwards, so that it is not shipped along
with the filter. The `filelock` library would leave it behind.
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


def version_of(path: Path) -> object:
    """Return a value that changes when a regular file is replaced or written to, else None."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


class LockedFile:
    """This is a file whose lock is held. A link to it stays one, and shares that lock."""

    def __init__(self, path: Path, real_path: Path) -> None:
        self.path, self.real_path, self.version = path, real_path, version_of(real_path)
        # The name is fixed, so that the next command can remove what a killed one has left.
        self.staged_path = real_path.with_name(f".{real_path.name}.partial")
        self.staged_path.unlink(missing_ok=True)
        self._check_unchanged()

    def replace_with_staged(self) -> None:
        self._check_unchanged()
        self.staged_path.replace(self.real_path)
        self.version = version_of(self.real_path)

    def _check_unchanged(self) -> None:
        """Notice a program that takes no lock, or a link that now leads elsewhere."""
        if (_real(self.path), version_of(self.path)) != (self.real_path, self.version):
            raise ExitError(f"another program changed {self.path} meanwhile: run this again")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


@contextmanager
def lock_file(path: Path, wait_seconds: float) -> Iterator[LockedFile]:
    """Hold the lock of a file, which need not exist. The system frees it if we are killed."""
    if path.exists() and not path.is_file():
        raise ExitError(f"{path} is not a regular file, so it cannot be changed")
    if path.exists() and not os.access(path, os.W_OK):
        raise ExitError(f"{path} is read-only: change a copy")
    real_path = _real(path)
    lock_path = real_path.with_name(f".{real_path.name}.lock")
    deadline, has_said = time.monotonic() + wait_seconds, False
    while True:
        try:
            if (descriptor := _try_lock(lock_path)) is not None:
                break
        except OSError as error:
            raise ExitError(f"cannot lock {path} through {lock_path}: {error.strerror}") from None
        if time.monotonic() >= deadline:
            raise ExitError(
                f"another command is still changing {path}, so this one did nothing: run it "
                "again later, or raise --timeout"
            )
        if not has_said:
            has_said = True
            say(f"waiting for another command that is changing {path}")
        time.sleep(_POLL_SECONDS)
    try:
        yield LockedFile(path, real_path)
    finally:
        with suppress(OSError):
            lock_path.unlink()
        os.close(descriptor)


def _try_lock(lock_path: Path) -> int | None:
    # Without flock, to have created the file is the lock. Windows deletes it when it is closed.
    flags = os.O_NOFOLLOW if fcntl else os.O_EXCL | getattr(os, "O_TEMPORARY", 0)
    try:
        descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT | flags, 0o666)
    except FileExistsError:
        return None
    except PermissionError:  # It may be another user's. Only a network disk needs it writable.
        descriptor = os.open(lock_path, os.O_RDONLY | os.O_CREAT | flags, 0o666)
    with suppress(BlockingIOError, FileNotFoundError):
        if fcntl:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have deleted this file, and a third command may hold a new one.
        if os.path.samestat(os.fstat(descriptor), lock_path.stat()):
            return descriptor
    os.close(descriptor)
    return None
