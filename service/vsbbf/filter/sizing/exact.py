"""Works out the sizes at which an exact filter's bits are rebuilt."""

import math
from collections.abc import Mapping

from vsbbf.filter.sizing.plan import Plan, make_plan
from vsbbf.filter.spec import MAX_CAPACITY, Spec, parse_spec

HEADROOM_AT_REST = 1.1
HEADROOM_WHILE_FILLING = 2.0
"""Bits that have outgrown their plan are sized for this many times their keys."""


def capacity_for(plan: Plan, keys: int, is_at_rest: bool) -> int:
    """Return the capacity that the bits should have, which is never below the plan's."""
    if plan.on_full != "grow" or keys <= plan.capacity:
        return plan.capacity
    headroom = HEADROOM_AT_REST if is_at_rest else HEADROOM_WHILE_FILLING
    return min(math.ceil(keys * headroom), MAX_CAPACITY)


def resized(plan: Plan, capacity: int | None = None, most_bytes: int | None = None) -> Plan:
    """Return a plan at the same error rate, for a capacity or within a charge to the budget."""
    spec = Spec(
        capacity=capacity,
        error_rate=plan.error_rate,
        memory_bytes=most_bytes,
        memory_is_share=True,  # Such a size includes the bookkeeping.
        hashes=None,
        on_full=plan.on_full,
        window=None,
        expansion=None,
        exact=True,
    )
    return make_plan(spec)


def requested(plan: Plan, keys: int, wanted: Mapping[str, object], budget_bytes: int) -> Plan:
    """Return the plan by some fields of a spec. If there is only one, another stays as it is."""

    def plan_with(**kept: object) -> Plan:
        fields = {**wanted, **kept}
        return make_plan(parse_spec(budget_bytes, **fields, on_full=plan.on_full, exact=True))

    if len(wanted) != 1:
        return plan_with() if wanted else plan
    capacity = capacity_for(plan, keys, is_at_rest=True)
    if "error_rate" not in wanted:
        at_this_rate = plan_with(error_rate=plan.error_rate)
        if "capacity" in wanted or at_this_rate.capacity >= capacity:
            return at_this_rate
    return plan_with(capacity=capacity)
