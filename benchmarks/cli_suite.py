"""Loading files with `vsbbf insert`, and `vsbbf dedupe` without a server beside awk."""

import filecmp
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import load, report, scale, servers

KEYS = scale.choose(10_000_000, 5000)
_COMMAND = [sys.executable, "-m", "vsbbf"]


def run() -> None:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    _insert()
    _dedupe()


def _insert() -> None:
    report.heading("input", "rate", "the command's peak memory", "target")
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.vsbbf("--data-dir", f"{folder}/data") as port,
        servers.client(port) as client,
    ):
        for name, keys, row, flags, target in (
            ("lines.txt", KEYS, b"%s\n", [], 3e6),
            ("lines.txt", 10 * KEYS, b"%s\n", [], None),
            ("rows.csv", KEYS // 5, b"%s,a,b\n", ["--column", "1", "--header"], None),
            ("objects.jsonl", KEYS // 5, b'{"id":"%s","a":1}\n', ["--field", "id"], None),
        ):
            path = Path(folder, name)
            with path.open("wb") as file:
                for start in range(0, keys, 100_000):
                    file.writelines(row % key for key in load.keys(start, min(keys, 100_000)))
                os.fsync(file.fileno())
            runs = []
            for _ in range(scale.choose(3, 1) if target else 1):
                subject = client.create("load", capacity=keys)
                runs.append(
                    _measure(
                        [
                            *_COMMAND,
                            "insert",
                            "load",
                            str(path),
                            "--url",
                            f"http://127.0.0.1:{port}",
                            "--token",
                            servers.TOKEN,
                            *flags,
                        ]
                    )
                )
                subject.drop()
            rate = keys / median(seconds for seconds, _ in runs)
            verdict = f"3M/s, {'met' if rate >= target else 'MISSED'}" if target else ""
            report.row(
                f"{keys:,} in {name}", report.per_second(rate), f"{runs[0][1] >> 20} MiB", verdict
            )
    seconds = median(
        _measure([*_COMMAND, "insert", "--help"])[0] for _ in range(scale.choose(9, 1))
    )
    report.row("`--help`", f"{seconds:.2f} s", "", f"0.3 s, {'met' if seconds < 0.3 else 'MISSED'}")


def _dedupe() -> None:
    report.heading("lines", "awk", "vsbbf", "speed", "memory", "target")
    with tempfile.TemporaryDirectory() as folder:
        lines, theirs, ours = (Path(folder, name) for name in ("lines", "theirs", "ours"))
        for what, copies in (("distinct", 1), ("each twice", 2)):
            numbers = np.random.default_rng(0).permutation(KEYS) // copies
            with lines.open("wb") as file:
                for part in np.array_split(numbers, 100):
                    file.write(b"key:%012d\n" * len(part) % tuple(part.tolist()))
            rounds = [
                (
                    _measure(["awk", "!seen[$0]++"], lines, theirs),
                    _measure([*_COMMAND, "dedupe"], lines, ours),
                )
                for _ in range(scale.choose(3, 1))
            ]
            if not filecmp.cmp(theirs, ours, shallow=False):
                raise SystemExit("vsbbf dedupe and awk printed different lines")
            speed = median(peer[0] / own[0] for peer, own in rounds)
            memory = median(own[1] / max(peer[1], 1) for peer, own in rounds)
            sides = (
                f"{median(run[0] for run in side):.1f} s, {max(run[1] for run in side) >> 20} MiB"
                for side in zip(*rounds, strict=True)
            )
            verdict = "met" if speed >= 3 and memory <= 0.2 else "MISSED"
            ratios = (f"{speed:.1f}x", f"{memory:.3f}x", f"3x in 0.2x, {verdict}")
            report.row(f"{KEYS:,}, {what}", *sides, *ratios)


def _measure(
    command: list[str], source: Path = Path(os.devnull), output: Path = Path(os.devnull)
) -> tuple[float, int]:
    """Seconds from start to exit, and peak memory."""
    peak_bytes = 0
    with source.open("rb") as stdin, output.open("wb") as stdout:
        started = time.perf_counter()
        with subprocess.Popen(
            command, stdin=stdin, stdout=stdout, stderr=subprocess.DEVNULL
        ) as process:
            while process.poll() is None:
                with suppress(IndexError):  # it is exiting
                    peak_bytes = servers.memory_bytes(process, "VmHWM")
                time.sleep(0.005)
        seconds = time.perf_counter() - started
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return seconds, peak_bytes
