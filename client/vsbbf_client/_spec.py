"""Reads a spec's values as the command line takes them, such as "10M", "0.1%" and "1h".

The server takes only numbers for these, and checks their ranges.
"""

import numbers
import re
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from datetime import timedelta
from fractions import Fraction
from typing import Any, TypeAlias

from vsbbf_client._errors import InvalidRequestError
from vsbbf_client._results import Window

Duration: TypeAlias = float | str | timedelta
WindowSpec: TypeAlias = Duration | Window | Mapping[str, Any]

_QUANTITY = re.compile(
    r"((?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(?:e[-+]?\d{1,2})?) ?([a-z%]*)", re.ASCII
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_COUNTS = {"": 1, "k": 10**3, "m": 10**6, "b": 10**9, "g": 10**9, "t": 10**12}
_RATES: dict[str, int | Fraction] = {"": 1, "%": Fraction(1, 100)}
_TIMES = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}


def spec_body(
    capacity: object,
    error_rate: object,
    memory: object,
    hashes: object,
    on_full: object,
    window: object,
    generations: object,
    expansion: object,
    exact: object,
    other_fields: Mapping[str, object],
) -> dict[str, object]:
    fields = {
        **size_fields(capacity, error_rate, memory),
        "hashes": _read_hashes(hashes),
        "on_full": on_full,
        "window": _read_window(window, generations),
        "expansion": expansion,
        "exact": None if exact is False else exact,  # An older server does not know the field.
        **other_fields,
    }
    return {name: value for name, value in fields.items() if value is not None}


def size_fields(capacity: object, error_rate: object, memory: object) -> dict[str, object]:
    fields = {
        "capacity": _read(capacity, "capacity", _COUNTS, "5000, 10M or 1e9"),
        "error_rate": read_rate(error_rate),
        "memory": memory,
    }
    return {name: value for name, value in fields.items() if value is not None}


def read_rate(value: object) -> object:
    return _read(value, "error_rate", _RATES, "0.001, 0.1% or 1e-6")


def read_seconds(value: object, field: str) -> object:
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, str) and value.strip().endswith("M"):
        raise InvalidRequestError(f"{field}: write m for minutes, or a month as 30d")
    return _read(value, field, _TIMES, "90s, 15m, 12h or 7d")


def _read_window(window: object, generations: object) -> object:
    fields: dict[str, object]
    if isinstance(window, str | timedelta | numbers.Real):
        fields = {"seconds": window}
    elif isinstance(window, Mapping):
        fields = dict(window)
    elif is_dataclass(window) and not isinstance(window, type):  # our Window, or vsbbf's
        fields = asdict(window)
    elif window is None and generations is not None:
        raise InvalidRequestError("generations needs a window")
    else:
        return window
    if "seconds" in fields:
        fields["seconds"] = read_seconds(fields["seconds"], "window")
    return fields if generations is None else fields | {"generations": generations}


def _read_hashes(value: object) -> object:
    if not isinstance(value, str) or value == "paper":
        return value
    try:
        return float(Fraction(value[:40]) if "/" in value else value)
    except (ValueError, ZeroDivisionError):
        raise _misspelt("hashes", "7, 2.5, 7/2 or paper", value) from None


def _read(value: object, field: str, units: Mapping[str, int | Fraction], examples: str) -> object:
    if not isinstance(value, str):
        return value
    text = value.strip().lower().replace("_", "")
    match = _QUANTITY.fullmatch(text.replace(",", "") if _THOUSANDS.fullmatch(text) else text)
    if match is None or match[2] not in units:
        raise _misspelt(field, examples, value)
    number = Fraction(match[1]) * units[match[2]]
    return int(number) if number.denominator == 1 else float(number)


def _misspelt(field: str, examples: str, text: str) -> InvalidRequestError:
    return InvalidRequestError(f"{field}: write it like {examples}, not {text[:80]!r}")
