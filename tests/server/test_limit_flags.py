"""A limit is declared once, and its flag, its variable and its row in the manual follow."""

from dataclasses import fields, replace
from pathlib import Path
from typing import get_args

import pytest
import typer

from vsbbf.cli.main import app
from vsbbf.limits import Limits
from vsbbf.server.limit_flags import LimitFlags, read_limits

MANUAL = (Path(__file__).parents[2] / "docs/server.md").read_text()


def limits_from(*arguments):
    serve = typer.main.get_command(app).commands["serve"]
    values = serve.make_context("serve", list(arguments)).params
    return read_limits(
        LimitFlags(**{each.name: values[each.name] for each in fields(LimitFlags)}), 1000
    )


@pytest.mark.parametrize("limit", fields(Limits), ids=lambda limit: limit.name)
def test_a_flag_and_its_variable_set_their_own_limit_and_no_other(limit, monkeypatch):
    _, flag = get_args(limit.type)
    wanted = replace(Limits(), **{limit.name: 77})
    assert limits_from(flag.name, "77") == wanted
    monkeypatch.setenv("VSBBF_" + flag.name[2:].replace("-", "_").upper(), "77")
    assert limits_from() == wanted
    assert f"`{flag.name}`" in MANUAL


def test_a_size_takes_a_unit_or_a_percentage():
    limits = limits_from("--max-body", "2KiB", "--max-in-flight", "10%")
    assert (limits.max_body_bytes, limits.max_in_flight_bytes) == (2048, 100)
