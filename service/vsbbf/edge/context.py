"""Everything that a protocol serves with."""

from dataclasses import dataclass, field

from vsbbf.edge.load import Load
from vsbbf.edge.request_metrics import RequestMetrics
from vsbbf.edge.tokens import Tokens
from vsbbf.store.backend import Backend


@dataclass(frozen=True, slots=True)
class Context:
    store: Backend
    load: Load
    tokens: Tokens
    metrics: RequestMetrics = field(default_factory=RequestMetrics)
