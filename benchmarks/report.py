"""Timing two contenders in turn, and printing the result."""

import os
import platform
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median, quantiles

from benchmarks import scale

ROUNDS = 9
LINES: list[str] = []
"""Of the tables that have been printed."""


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def heading(*columns: str) -> None:
    _print("")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    _print(f"| {' | '.join(map(str, cells))} |")


def _print(line: str) -> None:
    LINES.append(line + "\n")
    print(line, flush=True)


def comparison_heading(peer: str) -> None:
    heading("work", peer, "vsbbf", "ratio", "range", "target")


def compare(
    work: str,
    peer: Callable[[], float],
    ours: Callable[[], float],
    target: float | None = None,
    rounds: int = ROUNDS,
) -> None:
    """Each callable measures a rate. Machines are noisy, so they alternate: the median counts."""
    rates = [(peer(), ours()) for _ in range(scale.choose(rounds, 1))]
    ratios = [own / other for other, own in rates]
    ratio = median(ratios)
    verdict = "" if target is None else f"{target:g}x, {'met' if ratio >= target else 'MISSED'}"
    medians = [per_second(median(side)) for side in zip(*rates, strict=True)]
    row(work, *medians, f"{ratio:.2f}x", f"{min(ratios):.2f} to {max(ratios):.2f}", verdict)


def per_second(rate: float) -> str:
    return f"{rate / 1e6:.2f}M/s" if rate >= 5e5 else f"{rate / 1e3:.1f}k/s"


def latency_heading() -> None:
    heading("single-key queries", "requests", "p50", "p99", "longest")


def latency_row(work: str, seconds: Sequence[float]) -> None:
    cuts = quantiles(seconds, n=100)
    figures = (f"{each * 1000:.2f} ms" for each in (cuts[49], cuts[98], max(seconds)))
    row(work, f"{len(seconds):,}", *figures)
