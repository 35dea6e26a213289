"""Parses sizes, counts, rates and times as people write them, and formats sizes.

The SDK stands alone, so its `_spec.py` reads the same values. A test compares the two.
"""

import re
from collections.abc import Mapping
from fractions import Fraction

from vsbbf.errors import InvalidSpecError, quote

_UNITS = {"": 1, "b": 1}
for _power, _prefix in enumerate("kmgt", start=1):
    _UNITS[f"{_prefix}b"] = 1000**_power
    _UNITS[f"{_prefix}ib"] = _UNITS[f"{_prefix}i"] = 1024**_power

_SIZE = re.compile(r"\s*(\d{1,20}(?:\.\d{1,20})?)\s*([a-z]{0,3}|%)\s*", re.ASCII | re.IGNORECASE)

_NUMBER = r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(e[-+]?\d{1,2})?"
_COUNT_UNITS = {"": 1, "k": 10**3, "m": 10**6, "b": 10**9, "g": 10**9, "t": 10**12}
_TIME_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}


def is_share(size: object) -> bool:
    return isinstance(size, str) and size.rstrip().endswith("%")


def parse_size(size: object, whole_bytes: int, field: str = "memory") -> int:
    """Return the bytes that a number, a size such as "1.5GiB" or a percentage stands for."""
    if isinstance(size, float) and size.is_integer():
        size = int(size)
    if isinstance(size, int) and not isinstance(size, bool) and size > 0:
        return size
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, unit = Fraction(match[1]), match[2].lower()
        if unit == "%" and 0 < number <= 100:
            return int(whole_bytes * number / 100)
        if unit in _UNITS and (size_bytes := int(number * _UNITS[unit])) > 0:
            return size_bytes
    raise InvalidSpecError(
        f"{field} {quote(size)} is not a size: give a positive number of bytes, a size such as "
        "750MB or 1.5GiB, or a share of up to 100%"
    )


def format_size(size_bytes: int) -> str:
    if size_bytes < 1024:
        return f"{size_bytes} bytes"
    power = min((size_bytes.bit_length() - 1) // 10, 4)
    return f"{size_bytes / 1024**power:.4g} {'KMGT'[power - 1]}iB"


def parse_count(text: str) -> int:
    count = _scaled(text, _COUNT_UNITS, "5000, 10M or 1e9")
    if count.denominator != 1:
        raise InvalidSpecError(f"{quote(text)} is not a whole number")
    return int(count)


def parse_rate(text: str) -> float:
    return float(_scaled(text, {"": 1, "%": Fraction(1, 100)}, "0.001, 0.1% or 1e-6"))


def parse_seconds(text: str) -> float:
    if text.strip().endswith("M"):
        raise InvalidSpecError("write m for minutes, or a month as 30d")
    return float(_scaled(text, _TIME_UNITS, "90s, 15m, 12h or 7d"))


def parse_hashes(text: str) -> float | str:
    try:
        return text if text == "paper" else float(Fraction(text[:40]) if "/" in text else text)
    except (ValueError, ZeroDivisionError):
        raise InvalidSpecError(f"write it like 7, 2.5, 7/2 or paper, not {quote(text)}") from None


def _scaled(text: str, units: Mapping[str, int | Fraction], examples: str) -> Fraction:
    plain = text.strip().lower().replace("_", "")
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", plain):
        plain = plain.replace(",", "")
    match = re.fullmatch(rf"{_NUMBER} ?([a-z%]*)", plain, re.ASCII)
    if match is None or match[3] not in units:
        raise InvalidSpecError(f"write it like {examples}, not {quote(text)}")
    return Fraction(match[1] + (match[2] or "")) * Fraction(units[match[3]])
