"""The paper's experiments. This redraws their figures in docs/images."""

from benchmarks.paper import lengths, picture, rational, shrinking, timing


def run() -> None:
    picture.run()
    for experiment in (
        rational.run,
        lengths.compare_errors,
        lengths.count_clashes,
        shrinking.run,
        timing.run,
    ):
        experiment()
