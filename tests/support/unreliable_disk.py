"""`python -m tests.support.unreliable_disk CONTROL serve ...`: vsbbf, with its syncs watched.

CONTROL is a folder. It gets a copy of whatever is synced, from which `cut_power` rebuilds what a
disk would hold. While it has a file named `fail` syncs fail, and while it has `hang` they hang,
and put `hanging` there. While it has `crowded`, no thread can be started.
"""

import errno
import json
import os
import shutil
import stat
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path


def command(control):
    control.mkdir(exist_ok=True)
    return [sys.executable, __file__, str(control)]


def copy_synced(control, inode, path):
    """Make at `path` what a power cut would leave of the folder that has this inode."""
    path.mkdir()
    listing = control / f"{inode}.names"
    for name, (child, is_folder) in json.loads(_read(listing) or "{}").items():
        if is_folder:
            copy_synced(control, child, path / name)
        else:
            (path / name).write_bytes(_read(control / f"{child}.bytes"))


def cut_power(control, data):
    """Leave in `data` only the writes, renames and deletions that were synced."""
    inode = data.stat().st_ino
    shutil.rmtree(data)
    copy_synced(control, inode, data)
    shutil.rmtree(control)
    control.mkdir()
    for path in (data, *data.rglob("*")):
        _remember(control, path)


def _read(path):
    return path.read_bytes() if path.exists() else b""


def _pin(control, path, inode):
    """A link keeps the inode's number from being used again."""
    with suppress(FileExistsError, FileNotFoundError):
        os.link(path, control / f"{inode}.link")


def _remember(control, path):
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        entries = list(os.scandir(path))
        for entry in entries:
            if not entry.is_dir():
                _pin(control, entry.path, entry.inode())
        names = {entry.name: (entry.inode(), entry.is_dir()) for entry in entries}
        content, suffix = json.dumps(names).encode(), "names"
    else:
        _pin(control, path.resolve(), status.st_ino)
        content, suffix = path.read_bytes(), "bytes"
    (control / "partial").write_bytes(content)
    (control / "partial").replace(control / f"{status.st_ino}.{suffix}")


def main():
    from vsbbf.cli.main import app

    control, lock = Path(sys.argv.pop(1)), threading.Lock()

    def sync(descriptor):
        while (control / "hang").exists():
            (control / "hanging").touch()
            time.sleep(0.01)
        if (control / "fail").exists():
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        with lock:
            _remember(control, Path(f"/proc/self/fd/{descriptor}"))

    def start_thread(thread, start=threading.Thread.start):
        if (control / "crowded").exists():
            raise RuntimeError("can't start new thread")
        start(thread)

    os.fsync = os.fdatasync = sync
    threading.Thread.start = start_thread
    if seconds := os.environ.get("STALL_SECONDS"):
        from vsbbf.disk import threads

        threads.STALL_SECONDS = float(seconds)
    app()


if __name__ == "__main__":
    sys.path.pop(0)
    main()
