"""Reads and changes a filter file.

A command that changes one takes its lock, loads it, and replaces it in one step with a file that is
already synced. So a reader needs no lock, and after a crash the file is the old one or the new one.

Only `dedupe` saves before its end. It must never save a key whose line it has not printed, or that
line would be lost for good. So it saves only between batches, holds off a signal during one, and
first checks that its output has arrived.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from vsbbf.cli.app import ExitError, Interrupted, say
from vsbbf.cli.local.delivery import confirm_delivery
from vsbbf.cli.local.in_memory import LocalTarget, create_core, plan_locally
from vsbbf.cli.local.locking import LockedFile, lock_file, version_of
from vsbbf.cli.local.signals import StopSignals
from vsbbf.cli.streaming.target import Answers
from vsbbf.errors import FilterFullError
from vsbbf.filesystem import staged_file, sync_name
from vsbbf.filter.changes import Shrunk
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import PREAMBLE, is_exact
from vsbbf.filter.format.stream import Export
from vsbbf.filter.merge import merge
from vsbbf.filter.sizing.plan import require_same_plan
from vsbbf.in_process import files
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.steps import finish

SAVE_SECONDS = 5
"""`dedupe` saves this often, or less often if saving would take over a tenth of its time."""


def load_core(path: Path) -> Core:
    """Load a file into memory. A mapping would turn to nonsense if someone copied over the file."""
    if not path.exists():
        raise _missing(path)
    if _is_exact(path):
        say(
            f"warning: {path} is from an exact filter. Without a server it is read as an ordinary "
            "one, which has false positives"
        )
    return files.load(path, steady_time, mapped=False)


def _missing(path: Path) -> ExitError:
    return ExitError(
        f"there is no filter file {path}: `vsbbf create`, `insert` and `dedupe` make one if they "
        "are given --capacity or --memory",
        3,
    )


def _is_exact(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return is_exact(file.read(PREAMBLE.size).ljust(PREAMBLE.size))


class QueriedFile(LocalTarget):
    """Answers queries from a file, which it loads again when another command has changed it."""

    def __init__(self, path: Path) -> None:
        self._path, self._version = path, version_of(path)
        super().__init__(str(path), load_core(path))

    def contains_many(self, keys: list[Any]) -> Answers:
        if (version := version_of(self._path)) != self._version:
            del self.core  # so that there need not be memory for two
            self._version, self.core = version, load_core(self._path)
        return super().contains_many(keys)


class FileEditor(LocalTarget):
    """Holds the filter of a locked file, and saves it if it has changed."""

    def __init__(self, file: LockedFile, core: Core, signals: StopSignals) -> None:
        super().__init__(str(file.path), core)
        self.is_new = self.has_changes = file.version is None
        self._file, self._signals = file, signals
        self._has_saved = False

    def add_many(self, keys: list[Any]) -> Answers:
        self.has_changes = True
        return super().add_many(keys)

    def merge(self, label: str, source: Core) -> None:
        self.has_changes = True
        finish(merge(self.core, [(label, source)]))

    def shrink(self, change: Shrunk) -> None:
        self.has_changes = True
        finish(self.core.shrink(*change))

    def save(self) -> None:
        if not self.has_changes:
            return
        file = self._file
        with staged_file(file.real_path, Export(self.core), file.staged_path), self._signals.held():
            file.replace_with_staged()
            self._has_saved, self.has_changes = True, False
            sync_name(file.real_path)

    def after_failure(self) -> str | None:
        """Save whatever should outlast a failure, and return what to say of the file."""
        if self._has_saved:
            return f"{self.label} was saved before that"
        return f"Nothing was saved to {self.label}" if self.has_changes else None


class DedupeEditor(FileEditor):
    """This editor also saves the keys of the printed lines now and then, and after a failure."""

    def __init__(self, file: LockedFile, core: Core, signals: StopSignals) -> None:
        super().__init__(file, core, signals)
        self.upkeep = self._save_if_due
        self._next_save_time = time.monotonic() + SAVE_SECONDS
        self._may_save = False
        """This is true after a batch, if every new line so far has been printed."""

    @contextmanager
    def one_batch(self) -> Iterator[None]:
        with self._signals.held():
            before, self._may_save = self._may_save, False
            try:
                yield
            except FilterFullError:  # A full filter has taken none of the batch.
                self._may_save = before
                raise
            self._may_save = True

    def save(self) -> None:
        try:
            confirm_delivery()
        except OSError:  # A failed sync is reported only once, so a second try would prove nothing.
            self._may_save = False
            raise
        super().save()

    def after_failure(self) -> str | None:
        if self._may_save:
            with suppress(OSError, ExitError, Interrupted):
                self.save()
        if not self._has_saved:
            return super().after_failure()
        if self.has_changes:
            return f"The latest keys are not in {self.label}, so their lines will be new again"
        return f"{self.label} has the keys of all the printed lines"

    def _save_if_due(self) -> None:
        if self._may_save and self.has_changes and time.monotonic() >= self._next_save_time:
            started = time.monotonic()
            self.save()
            ended = time.monotonic()
            self._next_save_time = ended + max(SAVE_SECONDS, 9 * (ended - started))


@contextmanager
def edit_file(
    path: Path,
    wait_seconds: float,
    create: Callable[[], Core] | None = None,
    kind: type[FileEditor] = FileEditor,
) -> Iterator[FileEditor]:
    """Lock and load a file, or `create` one that is missing, and save it when the block ends."""
    with StopSignals() as signals, lock_file(path, wait_seconds) as file:
        if _is_exact(file.real_path):
            raise ExitError(
                f"{path} is from an exact filter, which only a server can change: import it"
            )
        if file.version is not None:
            core = load_core(file.real_path)
        elif create:
            core = create()
        else:
            raise _missing(path)
        editor = kind(file, core, signals)
        try:
            yield editor
            editor.save()
        except BaseException as error:
            if (note := editor.after_failure()) and isinstance(error, BrokenPipeError):
                say(f"the output was closed. {note}")  # By itself, that ends a command silently.
            elif note:
                error.add_note(note)
            raise


@contextmanager
def edit_by_spec(
    path: Path, spec: dict[str, Any], wait_seconds: float, kind: type[FileEditor] = FileEditor
) -> Iterator[FileEditor]:
    """Do as `edit_file` does. With a spec, a file is created by that, or must already have it."""
    planned = plan_locally(spec) if spec else None
    with edit_file(path, wait_seconds, planned and partial(create_core, *planned), kind) as editor:
        if planned:
            require_same_plan(str(path), editor.core.plan, planned[1], "delete")
        yield editor
