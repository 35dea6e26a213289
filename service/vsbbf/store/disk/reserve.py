"""Disk space that is held back, so that a full disk can still be freed.

Dropping a filter takes a record in the log, and shortening the log takes a new file. A file named
`reserve` keeps the room for that. Only work that frees space may use it, and no insert is written
until it is whole again. Everything here blocks on the disk.
"""

import errno
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

MAX_RESERVE_BYTES = 8 << 20
MARGIN_BYTES = 32 << 10
"""Left free by large writes, for the small records that must follow them."""

_DISK_SHARE = 8
_STEP_BYTES = 256 << 10


def is_out_of_space(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def free_bytes(path: Path) -> int:
    """What this process may still write to the file system, as far as that tells."""
    status = os.statvfs(path)
    blocks = status.f_bfree if os.geteuid() == 0 else status.f_bavail
    return blocks * status.f_frsize if status.f_blocks else sys.maxsize


def require_space(path: Path, size_bytes: int) -> None:
    """Fail at once where a write would fail later, after taking all the space that there is."""
    if size_bytes + MARGIN_BYTES > free_bytes(path):
        raise _no_space()


class Reserve:
    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        disk, status = os.statvfs(path), os.fstat(self._file)
        share_bytes = disk.f_blocks * disk.f_frsize // _DISK_SHARE
        self.size_bytes = min(share_bytes or MAX_RESERVE_BYTES, MAX_RESERVE_BYTES)
        # In a copy of the directory, the file may be sparse and hold nothing.
        self._held_bytes = status.st_size if status.st_blocks * 512 >= status.st_size else 0
        self._is_lent = False
        self._lock = threading.Lock()

    def close(self) -> None:
        os.close(self._file)

    def refill(self) -> None:
        """Take back all that was released, or as much as there is and then raise."""
        with self._lock:
            if self._is_lent:
                raise _no_space()
            while self._held_bytes < self.size_bytes:
                size_bytes = min(self.size_bytes - self._held_bytes, _STEP_BYTES)
                try:
                    self._held_bytes += self._allocate(size_bytes)
                except OSError as error:
                    if is_out_of_space(error):
                        raise
                    self.size_bytes = self._held_bytes  # a limit on the size of files, say

    def release(self, size_bytes: int) -> bool:
        """Free this much of it, or what is left. Returns whether there was any."""
        with self._lock:
            held_bytes, self._held_bytes = self._held_bytes, max(self._held_bytes - size_bytes, 0)
            os.ftruncate(self._file, self._held_bytes)
            return held_bytes > 0

    def lend(self) -> None:
        """Free all of it, and let no `refill` succeed until `end_loan`."""
        self._is_lent = True
        self.release(sys.maxsize)

    def end_loan(self) -> None:
        """This does not block. The next write that frees nothing refills the reserve."""
        self._is_lent = False

    def try_refill(self) -> None:
        with suppress(OSError):
            self.refill()

    def _allocate(self, size_bytes: int) -> int:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(self._file, self._held_bytes, size_bytes)
                return size_bytes
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                    raise
        # Zeros would take no space on a file system that compresses.
        return os.pwrite(self._file, os.urandom(size_bytes), self._held_bytes)


def _no_space() -> OSError:
    return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
