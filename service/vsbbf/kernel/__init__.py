"""The per-key loops behind one name: C where it was built, else its numpy twin."""

import os
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Literal

__all__ = [
    "NAME",
    "hash_keys",
    "hash_lines",
    "hash_prefixed",
    "hash_run",
    "hash_strings",
    "hash_words",
    "insert",
    "query",
    "skip_words",
    "spell_flags",
    "spell_replies",
]


def _load() -> tuple[Literal["c", "numpy"], ModuleType]:
    wanted = os.environ.get("VSBBF_KERNEL", "")
    if wanted not in ("", "c", "numpy"):
        raise ImportError(f"VSBBF_KERNEL must be 'c' or 'numpy', not {wanted!r}")
    if wanted != "numpy":
        try:
            return "c", import_module("vsbbf.kernel._native")
        except ImportError as error:
            if wanted == "c":
                raise
            warnings.warn(
                f"vsbbf's C kernel is not available ({error}), so it runs on the much slower "
                "numpy kernel. Install a C compiler and the Python headers, then reinstall vsbbf.",
                RuntimeWarning,
                stacklevel=2,
            )
    return "numpy", import_module("vsbbf.kernel.fallback")


NAME, _module = _load()

if TYPE_CHECKING:
    from vsbbf.kernel import _native as _chosen
else:
    _chosen = _module

hash_keys = _chosen.hash_keys
hash_lines = _chosen.hash_lines
hash_prefixed = _chosen.hash_prefixed
hash_run = _chosen.hash_run
hash_strings = _chosen.hash_strings
hash_words = _chosen.hash_words
insert = _chosen.insert
query = _chosen.query
skip_words = _chosen.skip_words
spell_flags = _chosen.spell_flags
spell_replies = _chosen.spell_replies
