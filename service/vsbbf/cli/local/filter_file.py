"""Reads and changes a filter file.

A command that changes one takes its lock, loads it, and replaces it in one step with a file that is
already synced. So a reader needs no lock, and after a crash the file is the old one or the new one.

Only `dedupe` saves before its end. It must never save a key whose line it has not printed, or that
line would be lost for good. So it saves only between batches, and holds off signals during one.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from vsbbf.cli.app import ExitError, say
from vsbbf.cli.local.in_memory import LocalTarget, create_core, plan_locally
from vsbbf.cli.local.locking import write_lock
from vsbbf.cli.local.signals import StopSignals
from vsbbf.cli.streaming.target import Answers
from vsbbf.errors import FilterFullError
from vsbbf.filesystem import staged_file, sync_file, sync_name
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import PREAMBLE, is_exact
from vsbbf.filter.format.stream import Export
from vsbbf.filter.sizing.plan import require_same_plan
from vsbbf.in_process import files
from vsbbf.scheduling.clock import steady_time

SAVE_SECONDS = 5
"""`dedupe` saves this often, or less often if saving would take over a tenth of its time."""


def load_core(path: Path) -> Core:
    """Load a file into memory. A mapping would turn to nonsense if someone copied over the file."""
    if not path.exists():
        raise ExitError(
            f"there is no filter file {path}: `vsbbf create`, `insert` and `dedupe` make one if "
            "they are given --capacity or --memory",
            3,
        )
    if _is_exact(path):
        say(
            f"warning: {path} is from an exact filter. Without a server it is read as an ordinary "
            "one, which has false positives"
        )
    return files.load(path, steady_time, mapped=False)


def _is_exact(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return is_exact(file.read(PREAMBLE.size).ljust(PREAMBLE.size))


def _version_of(path: Path) -> object:
    """Return a value that changes when a regular file is replaced or written to."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


class QueriedFile(LocalTarget):
    """Answers queries from a file, which it loads again when another command has changed it."""

    def __init__(self, path: Path) -> None:
        self._path, self._version = path, _version_of(path)
        super().__init__(str(path), load_core(path))

    def contains_many(self, keys: list[Any]) -> Answers:
        if (version := _version_of(self._path)) != self._version:
            del self.core  # so that there need not be memory for two
            self._version, self.core = version, load_core(self._path)
        return super().contains_many(keys)


class FileEditor(LocalTarget):
    """Holds the filter of a locked file, and saves it if it has changed."""

    def __init__(
        self, label: str, path: Path, core: Core, version: object, signals: StopSignals
    ) -> None:
        super().__init__(label, core)
        self.has_changes = False
        self._path, self._version, self._signals = path, version, signals
        self._has_saved = False

    def add_many(self, keys: list[Any]) -> Answers:
        self.has_changes = True
        return super().add_many(keys)

    def save(self) -> None:
        if not self.has_changes:
            return
        # The name is fixed, so that what a killed command has left is removed by the next.
        staged = self._path.with_name(f".{self._path.name}.partial")
        staged.unlink(missing_ok=True)
        with self._signals.held(), staged_file(self._path, Export(self.core), staged):
            if _version_of(self._path) != self._version:
                raise ExitError(
                    f"another program changed {self.label} meanwhile, so nothing was saved: run "
                    "this again"
                )
            staged.replace(self._path)
            self._version, self._has_saved = _version_of(self._path), True
            sync_name(self._path)
            self.has_changes = False

    def after_failure(self) -> str | None:
        """Save whatever should outlast a failure, and return what to say of the file."""
        if self._has_saved:
            return f"{self.label} was saved before that"
        return f"Nothing was saved to {self.label}" if self.has_changes else None


class DedupeEditor(FileEditor):
    """This editor also saves the keys of the printed lines now and then, and after a failure."""

    _is_mid_batch = False
    _next_save_time: float | None = None

    @contextmanager
    def one_batch(self) -> Iterator[None]:
        with self._signals.held():
            self._is_mid_batch = True
            try:
                yield
            except FilterFullError:  # A full filter has taken none of the batch.
                self._is_mid_batch = False
                raise
            self._is_mid_batch = False

    def upkeep(self) -> None:
        started = time.monotonic()
        if self._next_save_time is None:
            self._next_save_time = started + SAVE_SECONDS
        elif self.has_changes and started >= self._next_save_time:
            self.save()
            ended = time.monotonic()
            self._next_save_time = ended + max(SAVE_SECONDS, 9 * (ended - started))

    def save(self) -> None:
        # After a power cut, the output must have every line whose key is in the filter.
        if os.path.isfile(output := sys.stdout.fileno()):
            sync_file(output)
        super().save()

    def after_failure(self) -> str | None:
        if not self._is_mid_batch:
            with suppress(OSError, ExitError):
                self.save()
        if self.has_changes:
            return (
                f"The latest keys are not in {self.label}, so their lines will count as new again"
            )
        return f"{self.label} has the keys of all the printed lines" if self._has_saved else None


@contextmanager
def edit_file(
    path: Path,
    spec: dict[str, Any],
    wait_seconds: float,
    kind: type[FileEditor] = FileEditor,
    if_missing: Callable[[], Core] | None = None,
) -> Iterator[FileEditor]:
    """Lock and load a file, and save it when the block ends.

    A missing file is created by the spec, or from `if_missing`. One that exists must have the spec.
    """
    planned = plan_locally(spec) if spec else None
    real_path = Path(os.path.realpath(path))  # A link stays one, and shares its target's lock.
    _check_editable(path)
    with StopSignals() as signals, write_lock(real_path, str(path), wait_seconds):
        is_missing = (version := _version_of(real_path)) is None
        if is_missing and planned:
            core = create_core(*planned)
        elif is_missing and if_missing:
            core = if_missing()
        else:
            _check_editable(path)
            core = load_core(path)
            if planned:
                require_same_plan(str(path), core.plan, planned[1])
        editor = kind(str(path), real_path, core, version, signals)
        editor.has_changes = is_missing
        try:
            yield editor
            editor.save()
        except BaseException as error:
            if note := editor.after_failure():
                error.add_note(note)
            raise


def _check_editable(path: Path) -> None:
    if not path.exists():
        return
    if not path.is_file():
        raise ExitError(f"{path} is not a regular file, so it cannot be changed")
    if not os.access(path, os.W_OK):
        raise ExitError(f"{path} is read-only: change a copy")
    if _is_exact(path):
        raise ExitError(
            f"{path} is from an exact filter, which only a server can change: see `vsbbf import`"
        )
