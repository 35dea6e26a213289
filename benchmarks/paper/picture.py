"""The picture of the blocks, and of one key's points."""

from itertools import accumulate

from benchmarks import plots
from vsbbf.filter.sizing.shape import block_spans

BITS, HASHES, FRACTION = 1984, 5, 0.6


def run() -> None:
    spans, stride = block_spans(BITS), BITS / HASHES
    with plots.figure("blocks", height=1.9) as axes:
        for at, (span, start) in enumerate(zip(spans, accumulate(spans, initial=0), strict=False)):
            axes.barh(0, span, 1, start, color=f"C{at}", alpha=0.35, edgecolor="black")
            axes.text(
                start + span / 2,
                0,
                f"{span}\n{HASHES * span / BITS:.2f}",
                ha="center",
                va="center",
                size=9,
            )
        axes.text(-15, 0, "bits\nmean probes", ha="right", va="center", size=9)
        points = [(point + FRACTION) * stride for point in range(HASHES)]
        axes.plot(points, [0.65] * HASHES, "kv")
        for start, end, label in ((0, points[0], "u m/k"), (points[0], points[1], "m/k")):
            axes.annotate("", (start, 0.95), (end, 0.95), arrowprops={"arrowstyle": "<->"})
            axes.text((start + end) / 2, 1.05, label, ha="center")
        axes.text(
            points[3], 1.05, f"one key's points, for m = {BITS:,} and k = {HASHES}", ha="center"
        )
        axes.set(xlim=(-220, BITS + 10), ylim=(-0.6, 1.4))
        axes.axis("off")
