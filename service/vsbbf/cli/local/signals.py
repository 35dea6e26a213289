"""Turns the signals that end a command into an exception, which a step can put off."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from vsbbf.cli.app import Interrupted

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
HOLD_SECONDS = 5
"""This bounds how long a signal is put off, since a write to a full pipe may never end."""


class StopSignals:
    """While this is entered, a signal raises `Interrupted`, so that cleanup runs."""

    def __init__(self) -> None:
        self._is_held = False
        self._pending: int | None = None
        self._repeat: threading.Timer | None = None
        numbers = (getattr(signal, name) for name in _NAMES if hasattr(signal, name))
        handlers = {number: signal.getsignal(number) for number in numbers}
        # What `nohup` or a shell has set to be ignored stays so.
        self._before = {each: old for each, old in handlers.items() if old != signal.SIG_IGN}

    def __enter__(self) -> "StopSignals":
        for number in self._before:
            signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put off one signal until the block has ended. A second one ends it at once."""
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False
            number, self._pending = self._pending, None
            if self._repeat:
                self._repeat.cancel()
        if number is not None:
            raise Interrupted(number)

    def _handle(self, number: int, _: object) -> None:
        if not self._is_held or self._pending is not None:
            raise Interrupted(number)
        self._pending = number
        self._repeat = threading.Timer(HOLD_SECONDS, os.kill, (os.getpid(), number))
        self._repeat.daemon = True
        self._repeat.start()
