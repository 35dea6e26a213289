"""vsbbf offers Variably-Sized Block Bloom Filters, in-process and as a service.

The names in `__all__` are the whole public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from vsbbf.errors import (
    Error,
    FilterChangedError,
    FilterFullError,
    IncompatibleFiltersError,
    InvalidFileError,
    InvalidKeyError,
    InvalidSpecError,
    OverBudgetError,
    ReadOnlyError,
)

if TYPE_CHECKING:
    from vsbbf.filter.in_process import Filter
    from vsbbf.filter.stats import BlockStats, LayerStats, Stats, Window

__version__ = "0.1.0"
__all__ = [
    "BlockStats",
    "Error",
    "Filter",
    "FilterChangedError",
    "FilterFullError",
    "IncompatibleFiltersError",
    "InvalidFileError",
    "InvalidKeyError",
    "InvalidSpecError",
    "LayerStats",
    "OverBudgetError",
    "ReadOnlyError",
    "Stats",
    "Window",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # These need numpy, which the command line's client commands should not wait for.
        if name in __all__:
            module = "in_process" if name == "Filter" else "stats"
            return getattr(import_module(f"vsbbf.filter.{module}"), name)
        raise AttributeError(f"module 'vsbbf' has no attribute {name!r}")
