"""Implements the commands that act on whole filters, on a server."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from vsbbf.cli import output
from vsbbf.cli.app import ExitError, confirm, say
from vsbbf.cli.connect import connect
from vsbbf.cli.flags import Remote
from vsbbf.units import format_size
from vsbbf_client import Filter, FilterNotFoundError, Stats, UnavailableError


def create(remote: Remote, name: str, spec: dict[str, Any]) -> None:
    with connect(remote) as client:
        output.print_stats(client.create(name, **spec).stats(), remote.as_json)


def stats(remote: Remote, name: str | None) -> None:
    with connect(remote) as client:
        if name is not None:
            output.print_stats(client.filter(name).stats(), remote.as_json)
        else:
            (output.print_json if remote.as_json else output.print_server)(client.stats())


def list_filters(remote: Remote, prefix: str) -> None:
    with connect(remote) as client:
        filters = client.list_filters(prefix)
        damaged = [name for name in client.stats().damaged_filters if name.startswith(prefix)]
    if remote.as_json:
        output.print_json(filters)
    elif filters:
        output.print_list(filters)
    elif not damaged:
        say(
            f"no filter's name starts with {prefix!r}"
            if prefix
            else "there are no filters yet: see `vsbbf create --help`"
        )
    for name in damaged:
        say(f"{name!r} is damaged")


def change(
    remote: Remote, name: str, act: Callable[[Filter], Stats], question: str | None = None
) -> None:
    with connect(remote) as client:
        if question:
            _confirm(question, client.filter(name))
        output.print_stats(act(client.filter(name)), remote.as_json)


def drop(remote: Remote, name: str, yes: bool) -> None:
    with connect(remote) as client:
        if not yes:
            _confirm("Delete", client.filter(name))
        client.filter(name).drop()
    if remote.as_json:
        output.print_json({"dropped": name})
    else:
        say(f"dropped {name!r}")


def export(remote: Remote, name: str, file: Path) -> None:
    to_stdout = file == Path("-")
    if to_stdout and sys.stdout.isatty():
        raise ExitError("a filter file is binary: name a file, or redirect the output")
    with connect(remote) as client:
        client.filter(name).export(sys.stdout.buffer if to_stdout else file)
    if to_stdout or not file.is_file():
        return
    if remote.as_json:
        output.print_json({"file": str(file), "size_bytes": file.stat().st_size})
    else:
        say(f"wrote {format_size(file.stat().st_size)} to {file}")


def import_filter(remote: Remote, name: str, file: Path, yes: bool) -> None:
    if file == Path("-") and sys.stdin.isatty():
        raise ExitError("name the filter file, or pipe it in")
    with connect(remote) as client:
        with suppress(FilterNotFoundError):
            if not yes:
                _confirm("Replace", client.filter(name))
        source = sys.stdin.buffer if file == Path("-") else file
        output.print_stats(client.import_filter(name, source).stats(), remote.as_json)


def _confirm(question: str, subject: Filter) -> None:
    def state() -> str:
        try:
            return f"holds {subject.stats().count:,} keys"
        except UnavailableError as error:
            if error.code != "filter_damaged":
                raise
            return "is damaged"

    confirm(question, subject.name, state)
