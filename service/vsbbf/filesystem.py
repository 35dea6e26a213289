"""Writes files so that they survive a crash. No other module syncs a file itself."""

import errno
import fcntl
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY)


def write_file(path: Path, chunks: Iterable[bytes]) -> None:
    path = Path(os.path.realpath(path))  # a link stays one
    replace_file(path, chunks)
    sync_path(path.parent)


def replace_file(path: Path, chunks: Iterable[bytes]) -> None:
    """Replace a file's content at once, or not at all."""
    with staged_file(path, chunks) as staged:
        staged.replace(path)


@contextmanager
def staged_file(path: Path, chunks: Iterable[bytes]) -> Iterator[Path]:
    """Write and sync a temporary file beside `path`. It is deleted unless it is renamed."""
    staged = path.with_name(f".vsbbf-{secrets.token_hex(8)}.partial")
    try:
        with staged.open("xb") as file:
            file.writelines(chunks)
            file.flush()
            sync_file(file.fileno())
        yield staged
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            staged.unlink()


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
