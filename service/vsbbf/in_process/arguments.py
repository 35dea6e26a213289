"""Reads a spec's values as the command line takes them, such as "10M", "0.1%" and "1h"."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import asdict, is_dataclass
from datetime import timedelta

from vsbbf import units
from vsbbf.errors import InvalidSpecError


def read_capacity(value: object) -> object:
    return _read_text("capacity", value, units.parse_count)


def read_rate(value: object) -> object:
    return _read_text("error_rate", value, units.parse_rate)


def read_hashes(value: object) -> object:
    return _read_text("hashes", value, units.parse_hashes)


def read_window(window: object, generations: object) -> object:
    """Return a window as a mapping. Whatever is wrong with it is left for `parse_spec` to find."""
    if is_dataclass(window) and not isinstance(window, type):  # our Window, or the SDK's
        window = asdict(window)
    elif isinstance(window, str | timedelta | numbers.Real):
        window = {"seconds": window}
    if not isinstance(window, Mapping):
        if generations is not None and window is None:
            raise InvalidSpecError("generations needs a window")
        return window
    fields = dict(window) | ({} if generations is None else {"generations": generations})
    if isinstance(seconds := fields.get("seconds"), timedelta):
        fields["seconds"] = seconds.total_seconds()
    elif isinstance(seconds, str):
        fields["seconds"] = _read_text("window", seconds, units.parse_seconds)
    return fields


def _read_text(field: str, value: object, parse: Callable[[str], object]) -> object:
    try:
        return parse(value) if isinstance(value, str) else value
    except InvalidSpecError as error:
        raise InvalidSpecError(f"{field}: {error}") from None
