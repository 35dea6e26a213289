"""Offers the loops over keys under one name: in C where that was built, else in numpy.

Each function and type is documented in a fallback module, and gives the same results in c/.
"""

import os
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Literal

__all__ = [
    "NAME",
    "AttachedStruct",
    "CoreStruct",
    "FilterStruct",
    "GenerationStruct",
    "LayerStruct",
    "StateStruct",
    "ViewStruct",
    "buffer_get",
    "buffer_put",
    "encode_flags",
    "encode_replies",
    "hash_arguments",
    "hash_commands",
    "hash_integers",
    "hash_keys",
    "hash_lines",
    "hash_prefixed",
    "hash_ranges",
    "hash_strings",
    "hash_utf32",
    "hash_views",
    "insert",
    "merge_entries",
    "publish_word",
    "query",
    "search_run",
    "skip_arguments",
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
    from vsbbf.kernel.fallback_shared import AttachedStruct, ViewStruct
    from vsbbf.kernel.fallback_structs import (
        CoreStruct,
        FilterStruct,
        GenerationStruct,
        LayerStruct,
        StateStruct,
    )
else:
    _chosen = _module
    FilterStruct, StateStruct = _module.FilterStruct, _module.StateStruct
    CoreStruct = _module.CoreStruct
    AttachedStruct, ViewStruct = _module.AttachedStruct, _module.ViewStruct
    GenerationStruct, LayerStruct = _module.GenerationStruct, _module.LayerStruct

hash_keys = _chosen.hash_keys
hash_lines = _chosen.hash_lines
hash_prefixed = _chosen.hash_prefixed
hash_commands = _chosen.hash_commands
hash_strings = _chosen.hash_strings
hash_arguments = _chosen.hash_arguments
hash_integers = _chosen.hash_integers
hash_ranges = _chosen.hash_ranges
hash_views = _chosen.hash_views
hash_utf32 = _chosen.hash_utf32
insert = _chosen.insert
query = _chosen.query
skip_arguments = _chosen.skip_arguments
publish_word = _chosen.publish_word
encode_flags = _chosen.encode_flags
encode_replies = _chosen.encode_replies
buffer_get = _chosen.buffer_get
buffer_put = _chosen.buffer_put
merge_entries = _chosen.merge_entries
search_run = _chosen.search_run
