"""Checks what a user asks for, field by field."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast, get_args

from vsbbf.errors import InvalidSpecError, quote
from vsbbf.units import format_size, is_share, parse_size

OnFull: TypeAlias = Literal["grow", "degrade", "reject"]
ON_FULL: tuple[OnFull, ...] = get_args(OnFull)

DEFAULT_ERROR_RATE = 0.01
MIN_ERROR_RATE = 1e-15
MAX_ERROR_RATE = 0.999
MAX_CAPACITY = 10**14
MIN_BITS = 512
MAX_BITS = 2**46
MIN_HASHES = 2**-10
MAX_HASHES = 64
MIN_WINDOW_SECONDS = 0.1
MAX_WINDOW_SECONDS = 10**9
DEFAULT_GENERATIONS = 4
MAX_GENERATIONS = 64
MAX_EXPANSION = 32_768


@dataclass(frozen=True, slots=True)
class Window:
    """Keys stay for `seconds` after their last insert, and at most one generation longer."""

    seconds: float
    generations: int = DEFAULT_GENERATIONS


@dataclass(frozen=True, slots=True)
class Spec:
    """This is a checked spec.

    Exactly two of `capacity`, `error_rate` and `memory_bytes` are set.
    """

    capacity: int | None
    error_rate: float | None
    memory_bytes: int | None
    memory_is_share: bool
    hashes: float | Literal["paper"] | None
    on_full: OnFull
    window: Window | None
    expansion: int | None
    exact: bool = False


def parse_spec(
    budget_bytes: int,
    *,
    capacity: object = None,
    error_rate: object = None,
    memory: object = None,
    hashes: object = None,
    on_full: object = None,
    window: object = None,
    expansion: object = None,
    exact: object = None,
) -> Spec:
    """Check each field and fill in the defaults. A percentage is taken of `budget_bytes`."""
    if capacity is None and memory is None:
        raise InvalidSpecError(
            "give capacity or memory: any two of capacity, error_rate and memory decide the third"
        )
    if capacity is not None and memory is not None:
        if error_rate is not None:
            raise InvalidSpecError(
                "give only two of capacity, error_rate and memory: they decide the third"
            )
    elif error_rate is None:
        error_rate = DEFAULT_ERROR_RATE
    if on_full is None:
        on_full = "grow" if memory is None else "degrade"
    elif on_full not in ON_FULL:
        raise InvalidSpecError(f"on_full must be grow, degrade or reject, not {quote(on_full)}")
    if expansion is not None:
        expansion = parse_whole("expansion", expansion, 1, MAX_EXPANSION)
        if on_full != "grow":
            raise InvalidSpecError(f"expansion needs on_full to be grow, not {on_full}")
    if not isinstance(exact, bool | None):
        raise InvalidSpecError(f"exact must be true or false, not {quote(exact)}")
    if exact and window is not None:
        raise InvalidSpecError(
            "an exact filter cannot have a window: remove its keys, or let the whole filter expire"
        )
    if exact and expansion is not None:
        raise InvalidSpecError("an exact filter has no expansion: it is rebuilt as one layer")
    return Spec(
        capacity=None if capacity is None else parse_whole("capacity", capacity, 1, MAX_CAPACITY),
        error_rate=None if error_rate is None else parse_error_rate(error_rate),
        memory_bytes=None if memory is None else parse_memory(memory, budget_bytes),
        memory_is_share=is_share(memory),
        hashes=_parse_hashes(hashes),
        on_full=cast(OnFull, on_full),
        window=None if window is None else _parse_window(window),
        expansion=expansion,
        exact=bool(exact),
    )


def parse_error_rate(value: object) -> float:
    return _parse_number("error_rate", value, MIN_ERROR_RATE, MAX_ERROR_RATE)


def parse_memory(value: object, budget_bytes: int) -> int:
    size_bytes = parse_size(value, budget_bytes)
    if not MIN_BITS // 8 <= size_bytes <= MAX_BITS // 8:
        raise InvalidSpecError(
            f"memory must be from {format_size(MIN_BITS // 8)} to {format_size(MAX_BITS // 8)}, "
            f"not {quote(value)}"
        )
    return size_bytes


def parse_whole(field: str, value: object, low: int, high: int) -> int:
    number = _parse_number(field, value, low, high, kind="a whole number")
    if not number.is_integer():
        raise InvalidSpecError(f"{field} must be a whole number, not {quote(value)}")
    return int(number)


def _parse_number(
    field: str, value: object, low: float, high: float, kind: str = "a number"
) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = cast(float, value)
        if low <= number <= high:
            return float(number)
    raise InvalidSpecError(f"{field} must be {kind} from {low:g} to {high:g}, not {quote(value)}")


def _parse_hashes(value: object) -> float | Literal["paper"] | None:
    if value is None:
        return None
    if value == "paper":
        return "paper"
    return _parse_number("hashes", value, MIN_HASHES, MAX_HASHES, kind='"paper" or a number')


def _parse_window(value: object) -> Window:
    if not isinstance(value, Mapping) or not {"seconds"} <= set(value) <= {*Window.__slots__}:
        raise InvalidSpecError(
            f'window must be like {{"seconds": 3600, "generations": 4}}, not {quote(value)}'
        )
    generations = value.get("generations", DEFAULT_GENERATIONS)
    return Window(
        _parse_number("window.seconds", value["seconds"], MIN_WINDOW_SECONDS, MAX_WINDOW_SECONDS),
        parse_whole("window.generations", generations, 1, MAX_GENERATIONS),
    )
