"""Keeps a bounded number of runs' files open, and deletes one only when nothing reads it."""

import os
import resource
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from vsbbf.disk.threads import remove, start_thread

MAX_OPEN_FILES = 128
_MIN_OPEN_FILES = 8
_SHARE_OF_LIMIT = 64


class Descriptor:
    """Owns an open file, and closes it once neither the cache nor a reader refers to it."""

    number = -1

    def __init__(self, path: Path) -> None:
        try:
            self.number = os.open(path, os.O_RDONLY | getattr(os, "O_NOATIME", 0))
        except PermissionError:  # Only a file's owner may skip the update of its access time.
            self.number = os.open(path, os.O_RDONLY)

    def __del__(self) -> None:
        with suppress(OSError):
            os.close(self.number)


class RunFiles:
    """Serves all the exact filters of one data directory. Any thread may call it."""

    def __init__(self) -> None:
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        share = limit // _SHARE_OF_LIMIT if limit >= 0 else MAX_OPEN_FILES
        self._max_open = min(max(share, _MIN_OPEN_FILES), MAX_OPEN_FILES)
        self._open: OrderedDict[Path, Descriptor] = OrderedDict()
        self._users: weakref.WeakValueDictionary[Path, object] = weakref.WeakValueDictionary()
        self._lock = threading.Lock()
        self._unneeded: deque[Path] = deque()
        self._deleting = threading.Lock()
        """The one thread that deletes files holds this."""
        self._is_closed = False

    def keep_for(self, path: Path, user: object) -> None:
        """Let a file outlast `discard` for as long as this object lives."""
        self._users[path] = user

    def if_open(self, path: Path) -> Descriptor | None:
        """Return the file if it is open. This does not block."""
        with self._lock:
            if descriptor := self._open.get(path):
                self._open.move_to_end(path)
            return descriptor

    def open(self, path: Path) -> Descriptor:
        if descriptor := self.if_open(path):
            return descriptor
        descriptor = Descriptor(path)
        with suppress(AttributeError, OSError):  # A lookup has no use for the blocks that follow.
            os.posix_fadvise(descriptor.number, 0, 0, os.POSIX_FADV_RANDOM)
        with self._lock:
            self._open[path] = descriptor
            if len(self._open) > self._max_open:
                self._open.popitem(last=False)
        return descriptor

    def discard(self, paths: Iterable[Path]) -> None:
        """Have files deleted that no recovery needs any more. This does not block."""
        for path in paths:
            if (user := self._users.get(path)) is not None:
                weakref.finalize(user, self._delete_later, path).atexit = False
            else:
                self._delete_later(path)

    def close(self) -> None:
        """Close the files, and leave what is still to be deleted to the next start."""
        with self._lock:
            self._is_closed = True
            self._open.clear()

    def _delete_later(self, path: Path) -> None:
        """This takes no lock that it would wait for, since a finalizer can run at any point."""
        self._unneeded.append(path)
        if not self._is_closed and self._deleting.acquire(blocking=False):
            try:
                start_thread(self._delete_all)
            except OSError:
                self._deleting.release()

    def _delete_all(self) -> None:
        while True:
            try:
                while self._unneeded:
                    path = self._unneeded.popleft()
                    with self._lock:
                        descriptor = self._open.pop(path, None)
                    del descriptor  # Outside the lock, since closing can take long.
                    remove([path])
            finally:
                self._deleting.release()
            if not (self._unneeded and self._deleting.acquire(blocking=False)):
                return
