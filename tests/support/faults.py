"""Raising an exception at a chosen line of the server's source, in whichever thread reaches it."""

import linecache
import sys
import threading
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path

import pytest

import vsbbf

SOURCE = str(Path(vsbbf.__file__).parent)

# These only compute, so a failure in them is a failure of the line that called them.
PURE = ("budget", "buffers", "clock", "folding", "header", "maths", "plan", "shape", "shrink")
PURE += ("spec", "stats", "records", "catalogue_entry", "sharding", "errors", "names", "units")
# A failure while a lock or a thread's result changes hands would only leave someone waiting.
HANDOVERS = ("locks", "threads")
OPERATIONS = ("/store.py", "/namespace.py")
_CANNOT_RAISE = ("try:", "finally:", "else:", "self._locks.release(name)")


class InjectedError(MemoryError):
    pass


class LineFault:
    """With a `line` it raises there once. Without, it lists the lines that are run."""

    def __init__(self, line=None, within=("",)):
        self.line, self.seen, self.has_raised = line, {}, False
        self._within = tuple(f"{SOURCE}/{each}" for each in within)
        self._is_armed = False

    @contextmanager
    def in_new_threads(self):
        threading.settrace(self._on_call)
        try:
            yield
        finally:
            threading.settrace(None)

    @contextmanager
    def armed(self):
        self._is_armed = True
        sys.settrace(self._on_call)
        try:
            yield
        finally:
            sys.settrace(None)
            self._is_armed = False

    def lines(self):
        """The lines that were run and could raise."""
        return [
            (path, number)
            for path, number in self.seen
            if Path(path).stem not in PURE + HANDOVERS
            and linecache.getline(path, number).strip() not in _CANNOT_RAISE
        ]

    def __str__(self):
        return f"with an exception at {self.line[0]}:{self.line[1]}" if self.line else "unharmed"

    def _on_call(self, frame, event, argument):
        path = frame.f_code.co_filename
        is_wanted = path == self.line[0] if self.line else path.startswith(self._within)
        return self._on_line if is_wanted else None

    def _on_line(self, frame, event, argument):
        if event == "line" and self._is_armed and not self.has_raised:
            place = frame.f_code.co_filename, frame.f_lineno
            self.seen[place] = None
            if place == self.line:
                self.has_raised = True
                raise InjectedError
        return self._on_line


async def at_each_line(run, within=("",), covered_by=()):
    """Await `run(fault)` with a fault at each line that it reaches, in files that start so.

    Lines that the runs in `covered_by` reach are left out, but for those of the store's operations.
    """
    await run(own := LineFault(within=within))
    covered = LineFault(within=within)
    for other in covered_by:
        await other(covered)
    lines = [
        line for line in own.lines() if line not in covered.seen or line[0].endswith(OPERATIONS)
    ]
    raised = 0
    for line in lines:
        await run(fault := LineFault(line))
        raised += fault.has_raised
    # Which lines a run reaches depends on how its threads interleave, and on the machine's load.
    assert raised > len(lines) / 2 > 0, f"only {raised} of {len(lines)} lines were reached"


def before(name, names):
    return list(takewhile(lambda each: each != name, names))


def leaves_garbage(test):
    """A fault between making a coroutine, a file or a socket and using it leaves that unclosed."""
    ignored = ["pytest.PytestUnraisableExceptionWarning", "ResourceWarning", "RuntimeWarning"]
    return pytest.mark.filterwarnings(*(f"ignore::{each}" for each in ignored))(
        pytest.mark.usefixtures("collect_garbage")(test)
    )
