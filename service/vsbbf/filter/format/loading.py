"""Loads a filter file from a local disk, or maps it where it lies."""

import mmap
import os
from pathlib import Path

from vsbbf.errors import InvalidFileError
from vsbbf.filter.core import Core
from vsbbf.filter.format.stream import feed, read_filter
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.steps import finish


def load_file(path: Path, budget: Budget, clock: Clock, mapped: bool) -> Core:
    """Check the whole file where it lies. Then use it there, or copy it into memory."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if size else b"")
        try:
            core = finish(feed(read_filter(size, budget, clock, view), file.read))
            if mapped:
                return core
            finish(core.release())
            file.seek(0)
            return finish(feed(read_filter(size, budget, clock), file.read))
        except InvalidFileError as error:
            raise InvalidFileError(f"{path}: {error}") from None
