"""Counts requests and their latency, at a fraction of what a Prometheus histogram costs."""

from bisect import bisect_left
from collections import Counter, defaultdict

BUCKET_SECONDS = (0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0)


class Latency:
    """This is a histogram of how long one operation takes."""

    __slots__ = ("counts", "total_seconds")

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKET_SECONDS) + 1)
        self.total_seconds = 0.0

    def observe(self, seconds: float, requests: int = 1) -> None:
        self.counts[bisect_left(BUCKET_SECONDS, seconds)] += requests
        self.total_seconds += seconds * requests


class RequestMetrics:
    """Counts requests and errors. Its labels are the server's own words, and never a user's."""

    def __init__(self) -> None:
        self.latency: dict[tuple[str, str], Latency] = defaultdict(Latency)
        """Latency is kept by protocol and operation."""
        self.errors: Counter[tuple[str, str]] = Counter()
        """Errors are counted by protocol and error code."""
