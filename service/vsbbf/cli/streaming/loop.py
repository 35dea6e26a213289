"""Runs batches through a filter, and after a failure says how far that came."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from queue import Empty, Queue
from typing import Any, NamedTuple, TypeAlias

from vsbbf.cli.app import READER_THREAD, counted, say
from vsbbf.cli.reading.batches import KeyBatch, Tally
from vsbbf.cli.streaming.progress import progress_bar
from vsbbf.cli.streaming.target import Answers, Target

_Ask: TypeAlias = Callable[[list[Any]], Answers]
_Ready: TypeAlias = tuple[KeyBatch, Future[Answers] | None]

_IDLE_SECONDS = 1


class Work(NamedTuple):
    """Says what a command does with each batch."""

    ask: _Ask
    show: Callable[[KeyBatch, Answers], None] | None
    outcome: str
    """This is what a failure says of the keys before it. `{}` stands for their number and place."""
    is_in_order: bool = False
    """A batch is not sent until the one before it is shown."""


@dataclass
class Totals:
    """Counts the keys that were answered, and those of them whose answer was true."""

    keys: int = 0
    flagged: int = 0


def stream(batches: Iterator[KeyBatch], tally: Tally, target: Target, work: Work) -> Totals:
    totals, place, has_asked, warned = Totals(), "", False, set[str]()
    # A thread reads ahead if this one has something to do meanwhile: wait for a server, or upkeep.
    ready: Iterator[_Ready] = ((batch, None) for batch in batches)
    if target.is_remote:
        ready = _read_ahead(batches, None if work.is_in_order else work.ask)
    elif target.upkeep:
        ready = _read_ahead(batches, None, target.upkeep)
    # A bar would garble keys that go to the same terminal.
    with progress_bar(tally, hidden=bool(work.show) and sys.stdout.isatty()) as advance:
        try:
            for batch, answer in ready:
                has_asked = True
                with target.one_batch():
                    try:
                        answers = answer.result() if answer else work.ask(batch.encoded_keys)
                    except Exception as error:
                        # The SDK's own note counts only this batch, so it is replaced.
                        error.__notes__ = [f"This was in the keys up to {batch.place}"]
                        raise
                    if work.show:
                        work.show(batch, answers)
                    totals.keys += len(answers)
                    place = f", up to {batch.place}," if answers else place
                    totals.flagged += answers.count(True)
                for warning in set(target.warnings()) - warned:
                    warned.add(warning)
                    say(f"warning: {warning}")
                advance(totals.keys)
        except BaseException as error:
            if has_asked and work.outcome:
                error.add_note(work.outcome.format(counted(totals.keys, "key") + place))
            raise
    if not totals.keys:
        say("warning: the input has no keys")
    return totals


def _read_ahead(
    batches: Iterator[KeyBatch], ask: _Ask | None, upkeep: Callable[[], None] = lambda: None
) -> Iterator[_Ready]:
    """Read, and with `ask` send, the next batches while the filter works on this one.

    The threads are daemons, since one may be waiting on a pipe that never closes.
    """
    ready: Queue[_Ready | BaseException | None] = Queue(1)

    def read() -> None:
        try:
            for batch in batches:
                ready.put((batch, _in_thread(ask, batch.encoded_keys) if ask else None))
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    threading.Thread(target=read, name=READER_THREAD, daemon=True).start()
    while True:
        upkeep()
        try:
            item = ready.get(timeout=_IDLE_SECONDS)
        except Empty:
            continue
        if item is None:
            return
        if isinstance(item, BaseException):
            raise item
        yield item


def _in_thread(ask: _Ask, keys: list[Any]) -> Future[Answers]:
    answer: Future[Answers] = Future()

    def run() -> None:
        try:
            answer.set_result(ask(keys))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return answer
