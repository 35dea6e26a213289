"""Parses and formats sizes as people write them."""

import re
from fractions import Fraction

from vsbbf.errors import InvalidSpecError, quote

_UNITS = {"": 1, "b": 1}
for _power, _prefix in enumerate("kmgt", start=1):
    _UNITS[f"{_prefix}b"] = 1000**_power
    _UNITS[f"{_prefix}ib"] = _UNITS[f"{_prefix}i"] = 1024**_power

_SIZE = re.compile(r"\s*(\d{1,20}(?:\.\d{1,20})?)\s*([a-z]{0,3}|%)\s*", re.ASCII | re.IGNORECASE)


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
