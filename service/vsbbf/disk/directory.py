"""Names the data directory's files, locks it, and replaces its manifest."""

import fcntl
import os
import re
import secrets
import shutil
import time
from collections.abc import Collection, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

from vsbbf.disk.format.catalogue import Catalogue, FilterBase
from vsbbf.disk.format.manifest import Manifest
from vsbbf.disk.format.records import Segment
from vsbbf.errors import Error
from vsbbf.filesystem import staged_file, sync_path

CACHE_BYTES = 8 << 20
"""At most this much of a file stays in the page cache, which counts against a container's limit."""

_SEGMENT = re.compile(r"(\d{8,18})\.log")
_SNAPSHOT = re.compile(r"(\d+)-(\d+)\.vsbbf")
_RUN = re.compile(r"(\d+)-(\d+)\.run")
_PARTIAL = re.compile(r"\.vsbbf-[0-9a-f]+\.partial")
_SERVED = "served"


class SyncError(OSError):
    """A sync has failed. What is on disk is unknown, and a second try would falsely succeed."""


def cause_of(error: Exception) -> str:
    """Return what went wrong with a file, without its path or any advice."""
    text = (error.strerror if isinstance(error, OSError) else None) or str(error)
    return text.removesuffix(": get an intact copy").removesuffix(". Get an intact copy")


def uncache(descriptor: int) -> None:
    """Drop the file's pages that are on disk from the page cache."""
    with suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


class Directory:
    """Stands for one data directory. Its methods block, and no path ever holds a user's text."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest_path = path / "manifest"
        self.manifest_paths = (self.manifest_path, path / "manifest.copy")
        self.synced_path = path / "synced"
        self.reserve_path = path / "reserve"
        self.damaged_path = path / "damaged"
        self.log_path = path / "log"
        self.filters_path = path / "filters"
        self._locks = ExitStack()

    def segment_path(self, serial: int) -> Path:
        return self.log_path / f"{serial:08}.log"

    def snapshot_path(self, filter_id: int, number: int) -> Path:
        return self.filters_path / f"{filter_id}-{number}.vsbbf"

    def run_path(self, filter_id: int, number: int) -> Path:
        return self.filters_path / f"{filter_id}-{number}.run"

    def owner_of(self, path: Path) -> int:
        """Return the id of the filter that a snapshot or a run belongs to."""
        return int(path.name.partition("-")[0])

    def files_of(self, filter_id: int, base: FilterBase) -> list[Path]:
        """Return the files that a base consists of: a snapshot, runs, or none."""
        if base.exact:
            return [self.run_path(filter_id, run.number) for run in base.exact.runs]
        return [self.snapshot_path(filter_id, base.number)] if base.header is None else []

    def segments(self) -> list[int]:
        return sorted(int(path.stem) for path in _matching(self.log_path, _SEGMENT))

    def log_bytes(self) -> int:
        return sum(self.segment_path(serial).stat().st_size for serial in self.segments())

    def snapshots(self) -> list[tuple[int, int]]:
        """Return the filter id and the number of every snapshot, in order."""
        return _numbered(self.filters_path, _SNAPSHOT)

    def runs(self) -> list[tuple[int, int]]:
        """Return the filter id and the number of every run, in order."""
        return _numbered(self.filters_path, _RUN)

    def open_for_writing(self) -> None:
        """Take the lock, and set a new directory up."""
        missing = [each for each in (self.path, *self.path.absolute().parents) if not each.exists()]
        self.path.mkdir(0o700, parents=True, exist_ok=True)
        # Network file systems lock only files, and a lock file alone could be deleted.
        self._lock(self.path, os.O_RDONLY, fcntl.LOCK_EX)
        self._lock(self.path / "lock", os.O_RDWR | os.O_CREAT, fcntl.LOCK_EX)
        for folder in (self.log_path, self.filters_path):
            folder.mkdir(0o700, exist_ok=True)
        is_new = not any(map(Path.exists, self.manifest_paths)) and not any(
            path.stat().st_size for path in self._data_files()
        )
        if is_new:
            self.segment_path(1).touch()
        # A killed server may have left renames that are not on disk yet, and we build on them.
        for folder in (self.log_path, self.filters_path, self.path, *(m.parent for m in missing)):
            sync_path(folder)
        if is_new:
            self.write_manifest(Manifest(Segment(secrets.randbits(48), 1), Catalogue()))

    def open_for_reading(self) -> None:
        self._lock(self.path, os.O_RDONLY, fcntl.LOCK_SH)

    def close(self) -> None:
        self._locks.close()

    def write_manifest(self, manifest: Manifest, allows_exact: bool = False) -> None:
        """Replace both copies. After a SyncError each may be the old or the new one."""
        sync_path(self.filters_path)
        data = manifest.encode(allows_exact)
        with ExitStack() as stack:
            staged = [
                stack.enter_context(staged_file(path, [data])) for path in self.manifest_paths
            ]
            try:
                for source, path in zip(staged, self.manifest_paths, strict=True):
                    source.replace(path)
                sync_path(self.path)
            except OSError as error:
                raise SyncError(error.errno, error.strerror) from None

    def remove_all_but(self, needed: Collection[Path]) -> None:
        partial = _matching(self.path, _PARTIAL) + _matching(self.log_path, _PARTIAL)
        for path in (*self._data_files(), *partial):
            if path not in needed:
                path.unlink()

    def keep_damaged(self, paths: Iterable[Path], served_ids: Iterable[int]) -> Path:
        """Keep these files in a new folder that is laid out like the directory, and return it.

        The originals may then be deleted. `served_ids` are the filters that are not kept there.
        """
        name = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}"
        kept = Directory(self.damaged_path / name)
        for folder in (self.damaged_path, kept.path, kept.log_path, kept.filters_path):
            folder.mkdir(0o700, exist_ok=True)
        for path in filter(Path.exists, paths):
            target = kept.path / path.relative_to(self.path)
            try:
                if path == self.synced_path:  # the only one that is written in place
                    shutil.copyfile(path, target)
                else:
                    target.hardlink_to(path)
            except OSError:
                shutil.copyfile(path, target)
            sync_path(target)
        (kept.path / _SERVED).write_text(" ".join(map(str, served_ids)))
        for folder in (kept.path / _SERVED, kept.log_path, kept.filters_path, kept.path):
            sync_path(folder)
        sync_path(self.damaged_path)
        sync_path(self.path)
        return kept.path

    def served_ids(self) -> set[int]:
        """Return the filters that a folder from `keep_damaged` lacks because they were intact."""
        with suppress(FileNotFoundError, ValueError):
            return set(map(int, (self.path / _SERVED).read_text().split()))
        return set()

    def _data_files(self) -> list[Path]:
        of_filters = _matching(self.filters_path, _SNAPSHOT) + _matching(self.filters_path, _RUN)
        return _matching(self.log_path, _SEGMENT) + of_filters

    def _lock(self, path: Path, flags: int, mode: int) -> None:
        descriptor = os.open(path, flags, 0o600)
        self._locks.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            other_way = "choose another --data-dir" if mode == fcntl.LOCK_EX else "check a copy"
            raise Error(f"another vsbbf is using {self.path}: stop it, or {other_way}") from None


def _matching(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return [path for path in folder.glob("*") if pattern.fullmatch(path.name)]


def _numbered(folder: Path, pattern: re.Pattern[str]) -> list[tuple[int, int]]:
    found = (pattern.fullmatch(path.name) for path in folder.glob("*"))
    return sorted((int(match[1]), int(match[2])) for match in found if match)
