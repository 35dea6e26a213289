"""Implements `create`, `stats`, `merge` and `shrink` on a filter file."""

import dataclasses
from pathlib import Path
from typing import Any

import vsbbf_client
from vsbbf.cli import output
from vsbbf.cli.app import ExitError, confirm, say
from vsbbf.cli.flags import Remote
from vsbbf.cli.local.filter_file import edit_by_spec, edit_file, load_core
from vsbbf.filter.shrink import plan_shrink
from vsbbf.filter.stats import Stats, describe
from vsbbf.scheduling.steps import finish


def create_file(remote: Remote, path: Path, spec: dict[str, Any]) -> None:
    if not spec:
        raise ExitError("give --capacity or --memory")
    with edit_by_spec(path, spec, remote.timeout_seconds) as editor:
        stats = describe(editor.core, str(path))
    _show(remote, stats)


def show_file(remote: Remote, path: Path) -> None:
    _show(remote, describe(load_core(path), str(path)))


def merge_files(remote: Remote, path: Path, sources: list[Path]) -> None:
    """Merge one source at a time, so that only two filters are in memory. Then save once."""
    with edit_file(path, remote.timeout_seconds, lambda: load_core(sources[0])) as editor:
        for source in sources[1:] if editor.is_new else sources:
            editor.merge(str(source), load_core(source))
    for warning in editor.warnings():
        say(f"warning: {warning}")
    _show(remote, describe(editor.core, str(path)))


def shrink_file(
    remote: Remote,
    path: Path,
    question: str | None,
    memory: str | None,
    error_rate: float | None,
    dry_run: bool,
) -> None:
    if dry_run:
        _show(remote, finish(plan_shrink(load_core(path), str(path), memory, error_rate))[1])
        return
    with edit_file(path, remote.timeout_seconds) as editor:
        change, predicted = finish(plan_shrink(editor.core, str(path), memory, error_rate))
        if change:
            if question:
                confirm(question, str(path), lambda: f"holds {predicted.count:,} keys")
            editor.shrink(change)
    _show(remote, describe(editor.core, str(path)))


def _show(remote: Remote, stats: Stats) -> None:
    """Print stats with the same fields as a server's."""
    fields = {each.name: getattr(stats, each.name) for each in dataclasses.fields(stats)}
    as_on_a_server = vsbbf_client.Stats(**fields, ttl_seconds=None, follow=None)
    output.print_stats(as_on_a_server, remote.as_json, has_traffic=False)
