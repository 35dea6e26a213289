"""Adds to typer's shell completion: the script that turns it on, and the names of filters."""

import os
import re
from contextlib import suppress
from dataclasses import fields
from enum import StrEnum

import typer

from vsbbf.cli.app import COMPLETION_VARIABLE
from vsbbf.errors import Error

_WAIT_SECONDS = 1
_PLAIN_NAME = re.compile(r"[\w.:/@+-]+")
"""Shells evaluate completions, so a name with any other character is not offered."""


class Shell(StrEnum):
    """These are the shells that there is a script for."""

    bash = "bash"
    zsh = "zsh"
    fish = "fish"


def print_script(shell: Shell) -> None:
    """Have typer print its script, which it does for any program that has completion on."""
    os.environ[COMPLETION_VARIABLE] = f"source_{shell}"
    stand_in = typer.Typer(add_completion=True)
    stand_in.command()(lambda: None)
    stand_in(args=[], prog_name="vsbbf")


def complete_name(context: typer.Context, incomplete: str) -> list[str]:
    """Return the server's names that start like this, or none if it does not answer quickly."""
    from vsbbf.cli.connect import connect
    from vsbbf.cli.flags import Remote

    given = context.params
    if given.get("file") or given.get("in_memory"):
        return []
    settings = {each.name: given[each.name] for each in fields(Remote) if given.get(each.name)}
    with (
        suppress(Error, OSError),
        connect(Remote(**settings | {"timeout": _WAIT_SECONDS}), retries=0) as client,
    ):
        names = (each.name for each in client.list_filters(incomplete))
        return list(filter(_PLAIN_NAME.fullmatch, names))
    return []
