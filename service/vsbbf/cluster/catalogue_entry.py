"""Defines what the catalogue knows of a filter, and how that is stored."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from vsbbf.filter.sizing.plan import Plan
from vsbbf.filter.spec import Window

Json: TypeAlias = dict[str, Any]

# These names are the stored format.
_PLAN_FIELDS = ("capacity", "error_rate", "layer_bits", "hashes", "on_full", "expansion")
_ENTRY_FIELDS = ("id", "name", "incarnation", "named_at", "expires_at", "complete")


@dataclass(frozen=True, slots=True)
class CatalogueEntry:
    """Describes one filter of the cluster."""

    id: int
    whole: Plan
    """This is the plan as the user asked for it. `shard` is each shard's part of that."""
    shard: Plan
    name: str | None = None
    """The name is None until every shard has room for the filter."""
    incarnation: int = 0
    """This counts the filter's clears.

    Keys that were sent to an earlier incarnation are ignored.
    """
    named_at: int = 0
    expires_at: float | None = None
    complete: bool = False

    @property
    def epoch(self) -> str:
        return f"{self.id}-{self.incarnation}-{self.named_at}"

    def ttl(self, now: float) -> float | None:
        return self.expires_at and max(self.expires_at - now, 0)


def encode_plan(plan: Plan) -> Json:
    window = plan.window and [plan.window.seconds, plan.window.generations]
    return {field: getattr(plan, field) for field in _PLAN_FIELDS} | {"window": window}


def decode_plan(stored: Json) -> Plan:
    window = stored["window"] and Window(*stored["window"])
    return Plan(**{field: stored[field] for field in _PLAN_FIELDS}, window=window)


def encode_entry(entry: CatalogueEntry) -> Json:
    plans = {"whole": encode_plan(entry.whole), "shard": encode_plan(entry.shard)}
    return {field: getattr(entry, field) for field in _ENTRY_FIELDS} | plans


def decode_entry(stored: Json) -> CatalogueEntry:
    return CatalogueEntry(
        **{field: stored[field] for field in _ENTRY_FIELDS},
        whole=decode_plan(stored["whole"]),
        shard=decode_plan(stored["shard"]),
    )
