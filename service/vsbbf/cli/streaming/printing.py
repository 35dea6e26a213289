"""Prints the keys or the rows that a command has chosen, and what the reader has skipped."""

import json
import os
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import compress

from vsbbf.cli.app import ExitError, counted, say
from vsbbf.cli.reading.batches import KeyBatch, Tally


class Printer:
    """Prints each chosen key or, if the batch has records, its line or row under one header."""

    def __init__(self, as_json: bool, line_end: str) -> None:
        if sys.__stdout__ is None:
            raise ExitError("stdout is closed, so the results would be lost")
        self._as_json, self._line_end = as_json, line_end
        self._has_heading = False

    def print(self, batch: KeyBatch, chosen: Iterable[int]) -> None:
        if self._as_json:
            self._write(json.dumps({"key": key}) for key in compress(batch.keys, chosen))
        elif batch.records is None:
            self._write(compress(batch.keys, chosen))
        else:
            if batch.heading and not self._has_heading:
                self._has_heading = True
                self._write([batch.heading])
            if batch.has_key:
                answers = iter(chosen)
                chosen = [next(answers) if has_key else True for has_key in batch.has_key]
            self._write(compress(batch.records, chosen))

    def _write(self, lines: Iterable[str]) -> None:
        """Print lines in UTF-8 whatever the locale, since the keys are in that."""
        rest = memoryview(self._line_end.join([*lines, ""]).encode(errors="surrogateescape"))
        while rest:
            rest = rest[os.write(sys.stdout.fileno(), rest) :]


def under_one_heading(batches: Iterator[KeyBatch]) -> Iterator[KeyBatch]:
    """Pass the batches on, but stop before a table whose columns differ from the first one's."""
    first = None
    for batch in batches:
        if batch.heading:
            first = first or batch
            if _columns(batch) != _columns(first):
                raise ExitError(
                    f"{batch.file} has other columns than {first.file}, so their rows cannot form "
                    "one table: give each to a command of its own"
                )
        yield batch


def _columns(batch: KeyBatch) -> str:
    return re.sub(r'[ "]', "", batch.heading or "").casefold()


def describe_skipped(tally: Tally) -> list[str]:
    texts = [f"{counted(lines, 'line')} {why}" for why, lines in tally.skipped_lines.items()]
    return [counted(tally.empty, "empty value"), *texts] if tally.empty else texts


def report_skipped(tally: Tally, could_keep: bool = False) -> None:
    for text in describe_skipped(tally):
        say(f"skipped {text}")
    if could_keep and tally.empty:
        say("--keep-empty prints the rows whose key is empty too")
