"""Holds disk space back, so that a full disk can still be freed.

Dropping a filter takes a record in the log, and shortening the log takes a new file. A file named
`reserve` keeps the room for that. Only work that frees space may use it, and no insert is written
until it is whole again. Another program may take whatever is released, so that is never more than
the work at hand needs, and the last eighth is kept for the records of drops and clears.

The methods block on the disk unless they say otherwise.
"""

import errno
import os
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from vsbbf.disk.threads import in_thread

MAX_RESERVE_BYTES = 8 << 20
MARGIN_BYTES = 32 << 10
"""Large writes leave this much free, for the small records that must follow them."""

_DISK_SHARE = 8
_KEPT_SHARE = 8
_STEP_BYTES = 256 << 10


def is_out_of_space(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def free_bytes(path: Path) -> int:
    """Return how much this process may still write, as far as the file system tells."""
    status = os.statvfs(path)
    blocks = status.f_bavail
    if os.geteuid() == 0:
        # Root may use the blocks that are kept from others, but ext4 holds back 2% of
        # the device, up to 4,096 blocks, even from root. Its overhead is not in `f_blocks`.
        blocks = max(blocks, status.f_bfree - min(status.f_blocks // 40, 4096))
    return blocks * status.f_frsize if status.f_blocks else sys.maxsize


def require_space(path: Path, size_bytes: int) -> None:
    """Fail at once where a write would fail later, after taking all the space that there is."""
    if size_bytes + MARGIN_BYTES > free_bytes(path):
        raise _no_space()


class SpaceReserve:
    """Owns the file `reserve`, and lends its space to work that will free more."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        disk, status = os.statvfs(path), os.fstat(self._file)
        share_bytes = disk.f_blocks * disk.f_frsize // _DISK_SHARE
        self.size_bytes = min(share_bytes or MAX_RESERVE_BYTES, MAX_RESERVE_BYTES)
        # In a copy of the directory, the file may be sparse and hold nothing.
        self._held_bytes = status.st_size if status.st_blocks * 512 >= status.st_size else 0
        self._loans = 0
        self._lock = threading.Lock()

    @property
    def is_nearly_whole(self) -> bool:
        """Return whether it can spare room for records that may free none. This does not block."""
        return self._held_bytes >= self.size_bytes * 3 // 4

    @asynccontextmanager
    async def lending(self, size_bytes: int) -> AsyncIterator[None]:
        """Make room for this much, or raise. The blocking is done in threads."""
        shortfall_bytes = await in_thread(self.require_loan, size_bytes)
        if not shortfall_bytes:
            yield
            return
        self._loans += 1  # no refill may take the room back meanwhile
        try:
            await in_thread(self.release, shortfall_bytes)
            yield
        finally:
            self._loans -= 1
        await in_thread(self.try_refill)

    def require_loan(self, size_bytes: int) -> int:
        """Return how much must be released to write this much, or raise if that is too much."""
        shortfall_bytes = max(size_bytes + 2 * MARGIN_BYTES - free_bytes(self._path), 0)
        if shortfall_bytes > max(self._held_bytes - self.size_bytes // _KEPT_SHARE, 0):
            raise _no_space()
        return shortfall_bytes

    def close(self) -> None:
        os.close(self._file)

    def refill(self) -> None:
        """Take back all that was released, or as much as there is and then raise."""
        with self._lock:
            if self._loans:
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
        """Free this much of the reserve, or what is left, and return whether there was any."""
        with self._lock:
            held_bytes, self._held_bytes = self._held_bytes, max(self._held_bytes - size_bytes, 0)
            os.ftruncate(self._file, self._held_bytes)
            return held_bytes > 0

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
