"""Shows a progress bar on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from vsbbf.cli.reading.batches import Tally


@contextmanager
def progress_bar(tally: Tally, hidden: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar, and yield a function to call with the number of keys that are done."""
    if hidden or not sys.stderr.isatty():
        yield lambda keys: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}"),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=None)

    def advance(keys: int) -> None:
        done = f"{keys:,} keys"
        bar.update(task, total=tally.total_bytes, completed=tally.read_bytes, description=done)
        if not tally.is_typed:
            bar.start()

    try:
        yield advance
    finally:
        with suppress(OSError):  # The terminal may be gone.
            bar.stop()
