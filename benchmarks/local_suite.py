"""`vsbbf.Filter` in-process, beside rbloom and abloom."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import abloom
import rbloom

from benchmarks import load, report, scale
from benchmarks.http_suite import CAPACITY
from vsbbf import Filter

_BATCH_KEYS = 10_000
_ROUND_KEYS = CAPACITY // 10


def run() -> None:
    peers = {"rbloom": rbloom.Bloom(CAPACITY, 0.01), "abloom": abloom.BloomFilter(CAPACITY, 0.01)}
    report.comparison_heading("the peer")
    for (name, peer), target in zip(peers.items(), (1.3, None), strict=True):
        ours = Filter(capacity=CAPACITY, error_rate=0.01)
        fills = (partial(next, _fill_rates(add)) for add in (peer.update, ours.add_many))
        report.compare(f"`add_many`, 10,000 keys, against {name}", *fills, target, rounds=10)

    batches = [
        load.half_present(CAPACITY, _BATCH_KEYS, seed) for seed in range(scale.choose(30, 2))
    ]
    for name, peer in peers.items():
        report.compare(
            f"`contains_many`, 10,000 keys, against {name}",
            partial(_rate, partial(_one_by_one, peer), batches),
            partial(_rate, ours.contains_many, batches),
            2.5,
        )
    report.compare(
        "`in`, one key at a time, against rbloom",
        *(
            partial(_rate, partial(_one_by_one, each), batches[:5])
            for each in (peers["rbloom"], ours)
        ),
    )


def _one_by_one(subject: Any, keys: list[str]) -> list[bool]:
    """The peers have no batch query."""
    return [key in subject for key in keys]


def _fill_rates(add: Callable[[list[str]], object]) -> Iterator[float]:
    for start in range(0, CAPACITY, _ROUND_KEYS):
        starts = range(start, start + _ROUND_KEYS, _BATCH_KEYS)
        yield _rate(add, [load.keys(at, _BATCH_KEYS) for at in starts])


def _rate(call: Callable[[list[str]], object], batches: list[list[bytes]]) -> float:
    """Each batch is new text, since the peers would find a string's hash cached from last time."""
    seconds = 0.0
    for batch in batches:
        keys = list(map(bytes.decode, batch))
        started = time.perf_counter()
        call(keys)
        seconds += time.perf_counter() - started
    return sum(map(len, batches)) / seconds
