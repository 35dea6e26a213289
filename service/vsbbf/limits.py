"""Declares the bounds on what clients may send. docs/server.md lists them for operators."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

MAX_HEAD_BYTES = 64 << 10
MAX_SPEC_BYTES = 64 << 10
MAX_PAGE_FILTERS = 1000
MAX_PIPELINED_REQUESTS = 256
MAX_TTL_SECONDS = 10**12


class Flag(NamedTuple):
    """Describes the flag of `vsbbf serve` that sets a limit."""

    name: str
    help: str
    minimum: float | None = None
    maximum: float | None = None


@dataclass(frozen=True, slots=True)
class Limits:
    """Declares each limit that an operator can set. Its flag and its variable follow from this.

    The flag of a field whose name ends in `_bytes` takes a size, such as 128MiB.
    """

    max_body_bytes: Annotated[int, Flag("--max-body", "A batch's size.")] = 128 << 20
    max_batch_keys: Annotated[int, Flag("--max-batch-keys", "Keys in a batch.", 1)] = 2_000_000
    max_key_bytes: Annotated[int, Flag("--max-key-size", "A key's size.")] = 64 << 10
    max_json_depth: Annotated[int, Flag("--max-json-depth", "Levels of JSON.", 2, 128)] = 16
    max_filters: Annotated[int, Flag("--max-filters", "Filters.", 1)] = 100_000
    max_in_flight_bytes: Annotated[
        int, Flag("--max-in-flight", "The memory of all requests under way.")
    ] = 256 << 20
    max_connections: Annotated[int, Flag("--max-connections", "Open connections.", 1)] = 10_000
    max_metric_filters: Annotated[
        int, Flag("--max-metric-filters", "Filters with metrics of their own.", 0)
    ] = 10_000
    idle_timeout_seconds: Annotated[
        float, Flag("--idle-timeout", "Seconds that a connection may be idle.", 0.1)
    ] = 75
    resp_idle_timeout_seconds: Annotated[
        float | None, Flag("--resp-idle-timeout", "The same on the Redis port, after AUTH.", 0.1)
    ] = None
    slow_timeout_seconds: Annotated[
        float, Flag("--slow-timeout", "Seconds for each MiB of a request or an answer.", 0.1)
    ] = 30
