"""Writes files so that they survive a crash. No other module syncs a file itself."""

import errno
import os
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from stat import S_IMODE, S_ISREG
from typing import BinaryIO

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY)


def write_file(path: Path, chunks: Iterable[bytes]) -> None:
    """Write a user's file. A pipe or a device is written into, and any other file is replaced."""
    with suppress(FileNotFoundError):
        if not S_ISREG(path.stat().st_mode):
            with path.open("wb") as file:
                file.writelines(chunks)
            return
    path = Path(os.path.realpath(path))  # a link stays one
    replace_file(path, chunks)
    sync_name(path)


def sync_name(path: Path) -> None:
    """Make a file's creation or renaming survive a power cut."""
    if sys.platform != "win32":  # Windows cannot open a directory.
        sync_path(path.parent)


def replace_file(path: Path, chunks: Iterable[bytes]) -> None:
    """Replace a file's content at once, or not at all."""
    with staged_file(path, chunks) as staged:
        staged.replace(path)


@contextmanager
def staged_file(path: Path, chunks: Iterable[bytes], staged: Path | None = None) -> Iterator[Path]:
    """Write and sync a temporary file beside `path`. It is deleted unless it is renamed."""
    staged = staged or path.with_name(f".vsbbf-{secrets.token_hex(8)}.partial")
    try:
        with _create_like(path, staged) as file:
            file.writelines(chunks)
            file.flush()
            sync_file(file.fileno())
        yield staged
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            staged.unlink()


def _create_like(model: Path, path: Path) -> BinaryIO:
    """Create a file with the mode of another, and with its owner if we may. That need not exist."""
    try:
        status = model.stat()
    except FileNotFoundError:
        return path.open("xb")
    file = open(path, "xb", opener=partial(os.open, mode=0o600))  # noqa: SIM115
    for owner in (-1, status.st_uid):
        with suppress(AttributeError, OSError):
            os.chown(path, owner, status.st_gid)
    with suppress(OSError):  # Not every file system has modes.
        path.chmod(S_IMODE(status.st_mode))
    return file


def sync_file(descriptor: int, data_only: bool = False) -> None:
    """Make a file's writes survive a power cut. `data_only` may leave out its times."""
    # On macOS, fsync leaves the data in the drive's cache. Not every file system has the remedy.
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    if data_only and hasattr(os, "fdatasync"):
        os.fdatasync(descriptor)
    else:
        os.fsync(descriptor)


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_file(descriptor)
    finally:
        os.close(descriptor)
