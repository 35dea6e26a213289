"""Checks filter names, pages through them, and words the errors about them."""

import re
from bisect import bisect_left, bisect_right

from vsbbf.errors import (
    FilterExistsError,
    FilterNotFoundError,
    InvalidNameError,
    TooManyFiltersError,
    quote,
)

MAX_NAME_BYTES = 512

_FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def check_name(name: str) -> str:
    if _FORBIDDEN.search(name) or not 1 <= len(name.encode()) <= MAX_NAME_BYTES:
        raise InvalidNameError(
            f"{quote(name)} is no filter name: use 1 to {MAX_NAME_BYTES} bytes of UTF-8 "
            "without control characters"
        )
    return name


def not_found(name: str) -> FilterNotFoundError:
    return FilterNotFoundError(
        f"there is no filter named {quote(check_name(name))}: create it first"
    )


def name_taken(name: str) -> FilterExistsError:
    return FilterExistsError(f"{quote(name)} exists: drop it first")


def too_many(limit: int) -> TooManyFiltersError:
    return TooManyFiltersError(
        f"the server is at its limit of {limit:,} filters (--max-filters): drop one, or raise the "
        "limit",
        limit=limit,
    )


def names_from(ordered: list[str], prefix: str, after: str | None, limit: int) -> list[str]:
    start = bisect_left(ordered, prefix)
    if after is not None:
        start = max(start, bisect_right(ordered, after))
    return [name for name in ordered[start : start + limit] if name.startswith(prefix)]
