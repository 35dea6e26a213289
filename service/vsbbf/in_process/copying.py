"""Copies a filter, and gives each filter a budget of its own."""

from functools import cache

from vsbbf.filter.core import Core
from vsbbf.filter.format.header import header_of
from vsbbf.filter.format.stream import add_layers
from vsbbf.memory.budget import Budget
from vsbbf.memory.machine import memory_limit_bytes

_machine_bytes = cache(memory_limit_bytes)


def new_budget() -> Budget:
    """Return the budget of one in-process filter, which is all the memory that we may use."""
    return Budget(_machine_bytes(), "Use a smaller filter, or load its file with `mmap=True`")


def copy_core(source: Core) -> Core:
    """Return a writable filter with the same keys, which shares no memory with its source."""
    core = Core(source.plan, new_budget(), source.clock)
    add_layers(core, header_of(source), None)
    core.redated_until = source.redated_until
    for ours, theirs in zip(core.layers, source.layers, strict=True):
        for block, start, stop in theirs.slices():
            ours.absorb(block, start, theirs.words(block)[start:stop])
    return core
