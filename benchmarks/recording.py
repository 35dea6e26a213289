"""Putting what the suites print into the docs, and drawing the chart from there."""

import re
from pathlib import Path

from benchmarks import plots

PAGES = [Path("docs/performance.md"), Path("docs/paper.md")]

_TABLE = re.compile(r"(?:^\|.*\n)+", re.M)


def record(suite: str, output: str) -> None:
    """Each table replaces the next one that is marked with the suite's name."""
    tables = _TABLE.findall(output)
    marked = re.compile(rf"<!-- {suite} -->\n(?:\n(?:\|.*\n)+)?")
    if sum(len(marked.findall(page.read_text())) for page in PAGES) != len(tables):
        raise SystemExit(
            f"the docs must have {len(tables)} tables that are marked <!-- {suite} -->"
        )
    for page in PAGES:
        page.write_text(
            marked.sub(lambda match: f"<!-- {suite} -->\n\n{tables.pop(0)}", page.read_text())
        )


def draw_chart() -> None:
    rows = re.findall(
        r"^\| (.+?) \|.*/s \| ([\d.]+)x \| ([\d.]+) to ([\d.]+) \|", PAGES[0].read_text(), re.M
    )
    labels = [row[0].replace("`", "") for row in rows]
    ratios, lows, highs = ([float(row[at]) for row in rows] for at in (1, 2, 3))
    with plots.figure("ratios", height=0.28 * len(rows) + 0.6) as axes:
        places = range(len(rows))
        axes.barh(places, ratios, color=["C0" if ratio >= 1 else "C3" for ratio in ratios])
        axes.hlines(places, lows, highs, "black", lw=0.8)
        axes.axvline(1, color="grey", lw=0.8)
        axes.set_yticks(places, labels, size=8)
        axes.set(
            xlabel="vsbbf's rate over the peer's: median and range", ylim=(len(rows) - 0.4, -0.6)
        )
