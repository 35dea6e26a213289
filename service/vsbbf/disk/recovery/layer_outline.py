"""Follows a filter's layers through its changes, to check those and to know what they cost."""

from dataclasses import replace
from operator import gt

from vsbbf.filter.changes import Change, Cleared, Grew, Renewed, Shrunk
from vsbbf.filter.format.header import Header, check_generation_number, filter_charge
from vsbbf.filter.sizing.plan import MAX_LAYERS


class LayerOutline:
    """An outline is a filter's layers without their bits."""

    def __init__(self, header: Header) -> None:
        self._plan = header.plan
        self._numbers = [each.number for each in header.generations]
        self._layers = [[plan for plan, _ in each.layers] for each in header.generations]

    def charge(self) -> int:
        return filter_charge(plan for plans in self._layers for plan in plans)

    def apply(self, change: Change) -> None:
        """Apply a change. Raise ValueError or LookupError if the filter cannot have had it."""
        match change:
            case Grew(slot, plan):
                if len(self._layers[slot]) == MAX_LAYERS:
                    raise ValueError("too many layers")
                self._layers[slot].append(plan)
            case Renewed(number):
                slot = number % self._plan.slots
                check_generation_number(self._plan, number, slot)
                if self._numbers[slot] < number:
                    self._numbers[slot], self._layers[slot] = number, self._layers[slot][:1]
            case Cleared():
                self._layers = [plans[:1] for plans in self._layers]
            case Shrunk(plans, _, _):
                places = [(each, at) for each in self._layers for at in range(len(each))]
                for (each, at), plan in zip(places, plans, strict=True):
                    old, new = each[at].shape, plan.shape
                    if new != replace(old, sizes=new.sizes) or any(map(gt, new.sizes, old.sizes)):
                        raise ValueError("a layer cannot shrink to this")
                    each[at] = plan
