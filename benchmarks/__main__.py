"""Run the named suites, or all of them, and print their tables."""

import argparse
import importlib
import os

from benchmarks import recording, report, scale, servers

SUITES = ["http", "large", "resp", "local", "latency", "durable", "footprint", "memory", "words"]
SUITES += ["exact", "exact_large", "sidecar", "cli", "cluster", "paper"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--record", action="store_true", help="put the tables into the docs")
    mode.add_argument("--quick", action="store_true", help="only show that each suite still runs")
    arguments = parser.parse_args()
    scale.is_quick = arguments.quick
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}: choose from {', '.join(SUITES)}")
    os.sched_setaffinity(0, {servers.LOAD_CORE})
    print(report.machine())
    for suite in arguments.suites or SUITES:
        print(f"\n## {suite}", flush=True)
        report.LINES.clear()
        importlib.import_module(f"benchmarks.{suite}_suite").run()
        if arguments.record:
            recording.record(suite, "".join(report.LINES))
    if arguments.record:
        recording.draw_chart()


main()
