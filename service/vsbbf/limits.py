"""The bounds on what clients may send. docs/server.md lists them."""

from dataclasses import dataclass

MAX_HEAD_BYTES = 64 << 10
MAX_SPEC_BYTES = 64 << 10
MAX_PAGE_FILTERS = 1000
MAX_PIPELINED_REQUESTS = 256
MAX_TTL_SECONDS = 10**12


@dataclass(frozen=True, slots=True)
class Limits:
    max_body_bytes: int = 128 << 20
    max_batch_keys: int = 2_000_000
    max_key_bytes: int = 64 << 10
    max_json_depth: int = 16
    max_filters: int = 100_000
    max_in_flight_bytes: int = 256 << 20
    max_connections: int = 10_000
    max_metric_filters: int = 10_000
    idle_timeout_seconds: float = 75
    resp_idle_timeout_seconds: float | None = None
    slow_timeout_seconds: float = 30
