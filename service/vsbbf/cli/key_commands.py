"""Implements `insert`, `remove`, `query` and `dedupe`, which stream keys from files to a filter.

The SDK and numpy are each slow to import, so a command loads only the one that its filter needs.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from operator import not_
from pathlib import Path
from typing import Any

from vsbbf.cli.app import ExitError, counted, say
from vsbbf.cli.flags import FileFlags, Location, Remote
from vsbbf.cli.reading.batches import KeyBatch, RecordOptions, Tally
from vsbbf.cli.reading.keys import STDIN, read_keys
from vsbbf.cli.streaming.loop import Work, stream
from vsbbf.cli.streaming.printing import Printer, report_skipped, under_one_heading
from vsbbf.cli.streaming.target import Answers, Target

_OUTPUT_STOPS = "{} came before that, and the output is complete only for those"


def insert(
    location: Location,
    source: FileFlags,
    spec: dict[str, Any],
    remote: Remote,
    keys: list[str] | None,
) -> None:
    location, source = _arranged(location, source, keys)
    if source.dry_run:
        _preview(source, keys, RecordOptions(), remote)
        return
    where, batches = location.either(), read_keys(source, keys, tally := Tally())
    if sys.stderr.isatty() and not keys:
        batches = _showing_first_key(batches, tally)
    opened: AbstractContextManager[Target]
    if isinstance(where, Path):
        from vsbbf.cli.local.filter_file import edit_by_spec

        opened, outcome = edit_by_spec(where, spec, remote.timeout_seconds), ""
    else:
        from vsbbf.cli.streaming.on_server import open_on_server

        opened = open_on_server(remote, where, spec)
        outcome = "{} went in before that, and running this again is safe"
    with opened as target:
        totals = stream(batches, tally, target, Work(target.add_many, None, outcome))
    report_skipped(tally)
    if remote.as_json:
        result = {"keys": totals.keys, "added": totals.flagged, "skipped": tally.skipped}
        print(json.dumps(result | {"over_capacity": target.over_capacity}))
    else:
        say(f"inserted {counted(totals.keys, 'key')}, {totals.flagged:,} of them new")


def remove(location: Location, source: FileFlags, remote: Remote, keys: list[str] | None) -> None:
    location, source = _arranged(location, source, keys)
    if source.dry_run:
        _preview(source, keys, RecordOptions(), remote)
        return
    from vsbbf.cli.streaming.on_server import open_on_server

    batches = read_keys(source, keys, tally := Tally())
    with open_on_server(remote, str(location.name), {}) as target:
        target.remove_many([])  # so that a mistake shows before any input is waited for
        outcome = "{} went out before that, and running this again is safe"
        totals = stream(batches, tally, target, Work(target.remove_many, None, outcome))
    report_skipped(tally)
    if remote.as_json:
        result = {"keys": totals.keys, "removed": totals.flagged, "skipped": tally.skipped}
        print(json.dumps(result))
    else:
        say(f"removed {totals.flagged:,} of {totals.keys:,} keys")


def query(
    location: Location,
    source: FileFlags,
    remote: Remote,
    keys: list[str] | None,
    *,
    absent: bool,
    rows: bool,
    keep_empty: bool,
    fresh: bool | None,
) -> None:
    if rows and remote.as_json:
        raise ExitError("give either --rows or --json", 2)
    if keep_empty and not rows:
        raise ExitError("--keep-empty needs --rows", 2)
    location, source = _arranged(location, source, keys)
    records = RecordOptions(keep=rows, keep_empty=keep_empty)
    if source.dry_run:
        _preview(source, keys, records, remote)
        return
    where, batches = location.either(), read_keys(source, keys, tally := Tally(), records)
    printer = Printer(remote.as_json, source.line_end)

    def show(batch: KeyBatch, present: Answers) -> None:
        printer.print(batch, map(not_, present) if absent else present)

    opened: AbstractContextManager[Target]
    if isinstance(where, Path):
        from vsbbf.cli.local.filter_file import QueriedFile

        opened = nullcontext(QueriedFile(where))
    else:
        from vsbbf.cli.streaming.on_server import open_on_server

        opened = open_on_server(remote, where, {}, fresh)
    with opened as target:
        batches = under_one_heading(batches) if rows else batches
        totals = stream(batches, tally, target, Work(target.contains_many, show, _OUTPUT_STOPS))
    report_skipped(tally, could_keep=rows and not keep_empty)
    if sys.stderr.isatty():
        say(f"{totals.flagged:,} of {totals.keys:,} keys may be present")


def dedupe(
    location: Location,
    source: FileFlags,
    spec: dict[str, Any],
    remote: Remote,
    *,
    keep_empty: bool,
    in_memory: bool,
) -> None:
    if in_memory and location.file:
        raise ExitError("give either --in-memory or --file", 2)
    if keep_empty and remote.as_json:
        raise ExitError("give either --keep-empty or --json", 2)
    location, source = _arranged(location, source, None, in_memory)
    records = RecordOptions(keep=not remote.as_json, keep_empty=keep_empty, whole_rows=True)
    if source.dry_run:
        _preview(source, None, records, remote)
        return
    batches = read_keys(source, None, tally := Tally(), records)
    batches = under_one_heading(batches) if records.keep else batches
    printer = Printer(remote.as_json, source.line_end)
    with _open_for_dedupe(location, spec, remote) as target:
        outcome = _OUTPUT_STOPS
        if target.is_remote:
            outcome += ". Some after them may count as seen without having been printed"
        work = Work(target.add_many, printer.print, outcome, is_in_order=True)
        totals = stream(batches, tally, target, work)
    report_skipped(tally, could_keep=records.keep and not keep_empty)
    if sys.stderr.isatty():
        say(f"{totals.flagged:,} of {totals.keys:,} lines were new")


@contextmanager
def _open_for_dedupe(location: Location, spec: dict[str, Any], remote: Remote) -> Iterator[Target]:
    if (name := location.name) is None:
        from vsbbf.cli.local.filter_file import DedupeEditor, edit_by_spec
        from vsbbf.cli.local.in_memory import open_in_memory, say_error_rate

        with (
            edit_by_spec(location.file, spec, remote.timeout_seconds, DedupeEditor)
            if location.file
            else nullcontext(open_in_memory(spec))
        ) as local:
            say_error_rate(local)
            yield local
    else:
        from vsbbf.cli.streaming.on_server import open_on_server

        try:
            # A retry would take the keys of a lost first try for repeats, and drop their lines.
            with open_on_server(remote, name, spec, retries=0) as target:
                yield target
        except ExitError as error:
            if error.exit_code in (3, 4) and _is_input(name):
                error.add_note(f"To read {name} as input instead of a NAME, pass --in-memory")
            raise


def _arranged(
    location: Location, source: FileFlags, keys: list[str] | None, has_no_name: bool = False
) -> tuple[Location, FileFlags]:
    """Take the first argument as an input file where it cannot be a filter's name."""
    if (first := location.name) is None:
        return location, source
    is_alone = source.dry_run and not (source.files or keys) and _is_input(first)
    if not (location.file or has_no_name or is_alone):
        return location, source
    if location.file and not _is_input(first):
        raise ExitError(
            f"{first}: No such file. --file names the filter, so every argument is a file to read"
        )
    return replace(location, name=None), replace(source, files=[Path(first), *(source.files or [])])


def _is_input(argument: str) -> bool:
    return argument == str(STDIN) or os.path.exists(argument)


def _preview(
    source: FileFlags, keys: list[str] | None, records: RecordOptions, remote: Remote
) -> None:
    from vsbbf.cli.streaming.preview import preview

    preview(source, keys, records, remote.as_json)


def _showing_first_key(batches: Iterator[KeyBatch], tally: Tally) -> Iterator[KeyBatch]:
    for batch in batches:
        if batch.keys and not tally.is_typed:
            say(f"the first key is {batch.quoted_key(0)} (--dry-run shows more)")
        yield batch
        if batch.keys:
            break
    yield from batches
