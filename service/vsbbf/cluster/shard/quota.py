"""Decides how large a part's next layer may be, in the same way on every replica.

A node's own free memory has no say, since that depends on which other shards it holds. The
catalogue reserves memory for a filter in all shards at once, and remembers where it had to cut a
layer short. A replica that comes to the same point later, in any shard, finds the decision there.
"""

from vsbbf.cluster.catalogue_entry import CatalogueEntry
from vsbbf.memory.budget import layer_charge

_SMALLEST_LAYER_BYTES = layer_charge(1)


def granted_bytes(entry: CatalogueEntry, held_bytes: int, wanted_bytes: int) -> int | None:
    """Return what the next layer may cost, or None if the catalogue has not decided that."""
    for cut in entry.cuts:
        if cut - held_bytes >= _SMALLEST_LAYER_BYTES:
            return min(wanted_bytes, cut - held_bytes)
    return wanted_bytes if held_bytes + wanted_bytes <= entry.reserved_bytes else None


def is_worth_asking(entry: CatalogueEntry, held_bytes: int, free_bytes: int) -> bool:
    """Return whether the catalogue could grant any layer at all, from this much free memory."""
    return entry.reserved_bytes + max(free_bytes, 0) - held_bytes >= _SMALLEST_LAYER_BYTES
