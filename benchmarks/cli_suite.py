"""Loading files with `vsbbf insert`, into a server that syncs every batch."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from statistics import median

from benchmarks import load, report, scale, servers

KEYS = scale.choose(10_000_000, 5000)
_COMMAND = [sys.executable, "-m", "vsbbf"]


def run() -> None:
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
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    seconds = median(_measure(["insert", "--help"])[0] for _ in range(scale.choose(9, 1)))
    report.row("`--help`", f"{seconds:.2f} s", "", f"0.3 s, {'met' if seconds < 0.3 else 'MISSED'}")


def _measure(arguments: Iterable[str]) -> tuple[float, int]:
    """Seconds from start to exit, and peak memory."""
    started, peak_bytes = time.perf_counter(), 0
    quiet = subprocess.DEVNULL
    with subprocess.Popen([*_COMMAND, *arguments], stdout=quiet, stderr=quiet) as process:
        while process.poll() is None:
            with suppress(IndexError):  # it is exiting
                peak_bytes = servers.memory_bytes(process, "VmHWM")
            time.sleep(0.005)
    if process.returncode:
        raise SystemExit(f"vsbbf {' '.join(arguments)} failed")
    return time.perf_counter() - started, peak_bytes
