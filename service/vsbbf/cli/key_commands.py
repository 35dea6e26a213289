"""Implements `insert`, `remove`, `query` and `dedupe`, which stream keys from files to a server."""

import json
import os
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from itertools import compress
from operator import not_
from queue import Queue

from vsbbf.cli.app import ExitError, say
from vsbbf.cli.connect import connect
from vsbbf.cli.flags import FileFlags, Remote
from vsbbf.cli.progress import progress_bar
from vsbbf.cli.reading.batches import KeyBatch, Tally
from vsbbf.cli.reading.keys import read_keys
from vsbbf_client import Error, Filter

_Ask = Callable[[list[str]], list[bool]]


def insert(remote: Remote, name: str, source: FileFlags, keys: list[str] | None) -> None:
    def advice(done: str) -> str:
        return f"{done} went in before that, and running this again is safe"

    with connect(remote) as client:
        subject = _existing(client.filter(name))
        totals = _run(
            read_keys(source, keys, tally := Tally()), tally, subject.add_many, None, advice
        )
    _report(tally, subject)
    if remote.as_json:
        result = {"keys": totals.keys, "added": totals.flagged, "skipped": tally.empty}
        print(json.dumps(result | {"over_capacity": subject.over_capacity}))
    else:
        say(f"inserted {totals.keys:,} keys, {totals.flagged:,} of them new")


def remove(remote: Remote, name: str, source: FileFlags, keys: list[str] | None) -> None:
    def advice(done: str) -> str:
        return f"{done} were dealt with before that, and running this again is safe"

    with connect(remote) as client:
        subject = client.filter(name)
        subject.remove_many([])  # so that a mistake shows before any input is waited for
        batches = read_keys(source, keys, tally := Tally())
        totals = _run(batches, tally, subject.remove_many, None, advice)
    _report(tally, subject)
    if remote.as_json:
        print(json.dumps({"keys": totals.keys, "removed": totals.flagged, "skipped": tally.empty}))
    else:
        say(f"removed {totals.flagged:,} of {totals.keys:,} keys")


def query(
    remote: Remote,
    name: str,
    source: FileFlags,
    keys: list[str] | None,
    absent: bool,
    fresh: bool | None,
) -> None:
    doubts: set[str | None] = set()

    def ask(keys: list[str]) -> list[bool]:
        present = subject.contains_many(keys, fresh=fresh)
        doubts.add(subject.doubt)
        return present

    def show(batch: KeyBatch, present: list[bool]) -> None:
        chosen = list(compress(batch.keys, map(not_, present) if absent else present))
        _print(map(_as_json, chosen) if remote.as_json else chosen)

    with connect(remote) as client:
        subject = _existing(client.filter(name))
        batches = read_keys(source, keys, tally := Tally())
        totals = _run(batches, tally, ask, show, lambda done: f"The output covers only {done}")
    _report(tally, subject)
    for doubt in filter(None, doubts):
        say(
            f"warning: the filter was not in step with its store ({doubt}), so keys were reported "
            "present"
        )
    if sys.stderr.isatty():
        say(f"{totals.flagged:,} of {totals.keys:,} keys may be present")


def dedupe(remote: Remote, name: str, source: FileFlags) -> None:
    headed = False

    def show(batch: KeyBatch, added: list[bool]) -> None:
        nonlocal headed
        if remote.as_json:
            _print(map(_as_json, compress(batch.keys, added)))
        else:
            heading = [batch.heading] if batch.heading and not headed else []
            headed |= bool(heading)
            _print([*heading, *compress(batch.records or batch.keys, added)])

    def advice(done: str) -> str:
        return (
            f"{done} were dealt with. Some after them may count as seen without having been printed"
        )

    # A retry would take the keys of a lost first try for repeats, and drop their lines unsaid.
    with connect(remote, retries=0) as client:
        subject = _existing(client.filter(name))
        batches = read_keys(source, None, tally := Tally(), keep_records=True)
        batches = batches if remote.as_json else _under_one_heading(batches)
        totals = _run(batches, tally, subject.add_many, show, advice, one_by_one=True)
    _report(tally, subject)
    if sys.stderr.isatty():
        say(f"{totals.flagged:,} of {totals.keys:,} lines were new")


@dataclass
class _Totals:
    """Counts the keys that were answered, and those of them whose answer was true."""

    keys: int = 0
    flagged: int = 0


def _under_one_heading(batches: Iterator[KeyBatch]) -> Iterator[KeyBatch]:
    first = None
    for batch in batches:
        if batch.heading:
            first = first or batch
            if _columns(batch) != _columns(first):
                raise ExitError(
                    f"{batch.file} has other columns than {first.file}, so their rows cannot form "
                    "one table: dedupe each by itself"
                )
        yield batch


def _columns(batch: KeyBatch) -> str:
    return re.sub(r'[ "]', "", batch.heading or "").casefold()


def _existing(subject: Filter) -> Filter:
    subject.contains_many([])  # so that a mistake shows before any input is waited for
    return subject


def _run(
    batches: Iterator[KeyBatch],
    tally: Tally,
    ask: _Ask,
    show: Callable[[KeyBatch, list[bool]], None] | None,
    advice: Callable[[str], str],
    one_by_one: bool = False,
) -> _Totals:
    totals, place = _Totals(), ""
    # A bar would garble keys that go to the same terminal.
    with progress_bar(tally, hidden=bool(show) and sys.stdout.isatty()) as advance:
        try:
            for batch, answer in _read_ahead(batches, None if one_by_one else ask):
                try:
                    flags = answer.result() if answer else ask(batch.keys)
                except Error as error:
                    error.__notes__ = [f"This was in the keys up to {batch.place}"]
                    raise
                if show:
                    show(batch, flags)
                totals.keys, place = totals.keys + len(flags), batch.place
                totals.flagged += flags.count(True)
                advance(totals.keys)
        except BaseException as error:
            if totals.keys or isinstance(error, Error):
                error.add_note(advice(f"{totals.keys:,} keys" + (place and f", up to {place},")))
            raise
    if not totals.keys:
        say("warning: the input has no keys")
    return totals


def _read_ahead(
    batches: Iterator[KeyBatch], ask: _Ask | None
) -> Iterator[tuple[KeyBatch, Future[list[bool]] | None]]:
    """Read, and with `ask` send, the next batches while the server works on this one.

    The threads are daemons, since one may be waiting on a pipe that never closes.
    """
    ready: Queue[tuple[KeyBatch, Future[list[bool]] | None] | Exception | None] = Queue(1)

    def read() -> None:
        try:
            for batch in batches:
                ready.put((batch, _in_thread(ask, batch.keys) if ask else None))
            ready.put(None)
        except Exception as error:
            ready.put(error)

    threading.Thread(target=read, daemon=True).start()
    while (item := ready.get()) is not None:
        if isinstance(item, Exception):
            raise item
        yield item


def _in_thread(ask: _Ask, keys: list[str]) -> Future[list[bool]]:
    answer: Future[list[bool]] = Future()

    def run() -> None:
        try:
            answer.set_result(ask(keys))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return answer


def _as_json(key: str) -> str:
    return json.dumps({"key": key})


def _print(lines: Iterable[str]) -> None:
    """Print lines in UTF-8 whatever the locale, since the keys were sent in that."""
    rest = memoryview("\n".join([*lines, ""]).encode())
    while rest:
        rest = rest[os.write(sys.stdout.fileno(), rest) :]


def _report(tally: Tally, subject: Filter) -> None:
    if tally.empty:
        say(f"skipped {tally.empty:,} empty {'value' if tally.empty == 1 else 'values'}")
    if subject.over_capacity:
        say(
            f"warning: {subject.name!r} is over capacity, and its error rate is rising (an exact "
            "filter reads the disk more often instead)"
        )
