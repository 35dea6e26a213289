"""Figures for the docs, in one style."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks import scale

FOLDER = Path("docs/images")


@contextmanager
def figure(name: str, columns: int = 1, height: float = 3.6, width: float = 9) -> Iterator[Any]:
    """Gives the axes, and saves what is drawn on them."""
    whole = Figure(figsize=(width, height), layout="constrained")
    axes = whole.subplots(1, columns)
    yield axes
    for each in whole.axes:
        each.spines[["top", "right"]].set_visible(False)
        if each.get_legend_handles_labels()[0] and not each.get_legend():
            each.legend(frameon=False, fontsize="small")
    whole.savefig(scale.choose(FOLDER / f"{name}.png", BytesIO()), dpi=100)
