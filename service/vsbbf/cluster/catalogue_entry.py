"""Defines what the catalogue knows of a filter, and how that is stored."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from vsbbf.filter.sizing.plan import Plan
from vsbbf.filter.spec import Window

Json: TypeAlias = dict[str, Any]

# These names are the stored format.
_PLAN_FIELDS = ("capacity", "error_rate", "layer_bits", "hashes", "on_full", "expansion")
_ENTRY_FIELDS = ("id", "name", "incarnation", "named_at", "expires_at", "complete")
_FIELDS_SINCE_FORMAT_2 = ("empty_bytes", "reserved_bytes", "empty_header", "is_imported")
_LISTS_SINCE_FORMAT_2 = ("cuts", "lost_shards")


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
    empty_bytes: int = 0
    """Each shard's part costs this much when it is new or cleared."""
    reserved_bytes: int = 0
    """Each shard's part may cost this much, and every node counts on that."""
    cuts: tuple[int, ...] = ()
    """At each of these costs the nodes' memory ran out, so a layer that was added ends there."""
    empty_header: str | None = None
    """If an empty part is not as `shard` plans it, this is the header of its file, in hex."""
    is_imported: bool = False
    """Until an imported filter is cleared, its parts come from the shards' logs."""
    lost_shards: tuple[int, ...] = ()
    """JetStream has lost keys of these shards, which therefore cannot tell that one is absent."""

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
    fields = (*_ENTRY_FIELDS, *_FIELDS_SINCE_FORMAT_2, *_LISTS_SINCE_FORMAT_2)
    return {field: getattr(entry, field) for field in fields} | plans


def decode_entry(stored: Json) -> CatalogueEntry:
    entry = new_entry(stored["id"], stored["whole"], stored["shard"])
    values = {
        field: stored[field]
        for field in (*_ENTRY_FIELDS, *_FIELDS_SINCE_FORMAT_2)
        if field in stored
    }
    values |= {field: tuple(stored.get(field, ())) for field in _LISTS_SINCE_FORMAT_2}
    return replace(entry, **values)


def new_entry(filter_id: int, whole: Json, shard: Json, cost_bytes: int = 0) -> CatalogueEntry:
    """Return the entry of a filter that has no name yet.

    The first format does not record the cost. All nodes must agree on it, so it is then worked out
    from fixed figures and not from this machine's page size.
    """
    plan = decode_plan(shard)
    cost_bytes = cost_bytes or 3072 + plan.slots * (-(-plan.layer_bits // (8 * 4096)) * 4096 + 3072)
    return CatalogueEntry(
        filter_id, decode_plan(whole), plan, empty_bytes=cost_bytes, reserved_bytes=cost_bytes
    )
