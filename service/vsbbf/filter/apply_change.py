"""Carries out a change that has already been decided."""

from vsbbf.filter.changes import Change, Cleared, Counted, Grew, Inserted, Renewed, Shrunk
from vsbbf.filter.core import Core
from vsbbf.kernel.buffers import DIGEST_BYTES
from vsbbf.scheduling.steps import Steps


def apply(core: Core, change: Change) -> Steps[None]:
    """Make a change. The bits may be ahead of it already, as a snapshot's are."""
    match change:
        case Inserted(slot, index, digests):
            generation, keys = core.generations[slot], len(digests) // DIGEST_BYTES
            layer = generation.layers[index]
            _, added = layer.insert(digests, bytearray(keys), keys)
            layer.count += keys - added
            generation.count += keys
        case Counted(slot, keys, over_capacity):
            core.generations[slot].count = keys
            core.generations[slot].over_capacity = over_capacity
        case Grew(slot, plan):
            yield from core.generations[slot].add_layer(plan, core.budget).clear()
        case Renewed(number):
            yield from core.renew(number)
        case Cleared():
            yield from core.clear()
        case Shrunk(plans, error_rate, on_full):
            yield from core.shrink(plans, error_rate, on_full)
