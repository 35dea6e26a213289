"""Derives the flags that set the limits from `Limits`, so that each is declared only there."""

from dataclasses import Field, fields, make_dataclass
from typing import Annotated, Any, cast, get_args

from typer import Option

from vsbbf.limits import Flag, Limits
from vsbbf.units import format_size, parse_size


def read_limits(flags: object, machine_bytes: int) -> Limits:
    """Turn the values of `LimitFlags` into limits. A percentage is taken of `machine_bytes`."""
    values = {}
    for limit in fields(Limits):
        _, flag = get_args(limit.type)
        value = getattr(flags, _parameter_name(flag))
        is_size = _is_size(limit)
        values[limit.name] = parse_size(value, machine_bytes, flag.name) if is_size else value
    return Limits(**values)


def _declare(limit: Field[Any]) -> tuple[str, Any, Any]:
    kind, flag = get_args(limit.type)
    option, default = Option(help=flag.help, min=flag.minimum, max=flag.maximum), limit.default
    if _is_size(limit):
        kind, default = str, format_size(cast(int, default)).replace(" ", "")
    return _parameter_name(flag), Annotated[kind, option], default


def _is_size(limit: Field[Any]) -> bool:
    return limit.name.endswith("_bytes")


def _parameter_name(flag: Flag) -> str:
    """Return the name from which typer derives both the flag and its environment variable."""
    return flag.name.removeprefix("--").replace("-", "_")


LimitFlags: Any = make_dataclass("LimitFlags", map(_declare, fields(Limits)), frozen=True)
"""This dataclass has one field for each limit's flag, with the value as it was typed."""
