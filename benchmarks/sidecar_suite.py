"""When a filter in front of a store pays, and how far a followed filter trails its store."""

import random
import tempfile
import time
from collections.abc import Callable, Sequence
from statistics import median, quantiles
from typing import Any

import redis
from rocksdict import Rdict

from benchmarks import report, scale, servers
from vsbbf import Filter
from vsbbf_client import Guard

KEYS = scale.choose(200_000, 10_000)
ABSENT_SHARE = 0.9
BATCH_KEYS = 1000
FAR_SECONDS = 0.002
FAR_SECONDS_A_KEY = 0.00002


class _Far:
    """Redis with the latency of a database in another zone."""

    def __init__(self, near: redis.Redis) -> None:
        self._near = near

    def get(self, key: str) -> Any:
        time.sleep(FAR_SECONDS)
        return self._near.get(key)

    def mget(self, keys: list[str]) -> Any:
        time.sleep(FAR_SECONDS + FAR_SECONDS_A_KEY * len(keys))
        return self._near.mget(keys)


class _Rocks:
    def __init__(self, database: Rdict) -> None:
        self.get = self.mget = database.get


class _OverResp:
    """What a guard needs for reading, from a RedisBloom client."""

    def __init__(self, port: int) -> None:
        self._call = redis.Redis(port=port).execute_command

    def stats(self) -> None:
        """It follows no store."""

    def contains(self, key: str, if_complete: bool) -> bool:
        return bool(self._call("BF.EXISTS", "guard", key))

    def contains_many(self, keys: list[str], if_complete: bool) -> list[bool]:
        return list(map(bool, self._call("BF.MEXISTS", "guard", *keys)))


def run() -> None:
    items = {f"user:{n}": b"v" * 100 for n in range(KEYS)}
    asked = [
        f"user:{n}"
        for n in random.Random(1).sample(range(round(KEYS / (1 - ABSENT_SHARE))), KEYS // 10)
    ]
    resp_port = servers.free_port()
    with tempfile.TemporaryDirectory() as folder, servers.redisbloom() as store_port:
        (near := redis.Redis(port=store_port)).mset(items)
        database = Rdict(folder)
        for key, value in items.items():
            database[key] = value
        database.flush()
        follow = f"users=redis://127.0.0.1:{store_port}?prefix=user:"
        with (
            servers.vsbbf("--resp-port", str(resp_port), "--follow", follow) as port,
            servers.client(port) as client,
        ):
            filters = [
                client.create("guard", capacity=KEYS),
                _OverResp(resp_port),
                Filter(capacity=KEYS),
            ]
            for each in (filters[0], filters[2]):
                Guard(each, items).backfill()
            report.heading(
                "store",
                "keys a read",
                "unguarded",
                "HTTP",
                "Redis port",
                "in-process",
                "lookups saved",
            )
            stores = {
                "local RocksDB": _Rocks(database),
                "local Redis": near,
                "far Redis": _Far(near),
            }
            for label, store in stores.items():
                _compare(label, store, [Guard(each, store) for each in filters], asked)
            _follow_lag(near, client.filter("users"))
        database.close()


def _compare(label: str, store: Any, guards: list[Guard], asked: list[str]) -> None:
    batches = [asked[at : at + BATCH_KEYS] for at in range(0, len(asked), BATCH_KEYS)]
    for keys, reads, arguments in (
        (1, [store.get, *(guard.get for guard in guards)], asked[: scale.choose(300, 10)]),
        (BATCH_KEYS, [store.mget, *(guard.get_many for guard in guards)], batches),
    ):
        rounds = [
            [_seconds_each(read, arguments) for read in reads] for _ in range(scale.choose(5, 1))
        ]
        times = (f"{median(each) / keys * 1e6:.1f} µs" for each in zip(*rounds, strict=True))
        if any(guard.stats().unfiltered for guard in guards):
            raise SystemExit("a guard went round its filter")
        stats = guards[0].stats()
        report.row(label, f"{keys:,}", *times, f"{stats.saved / stats.lookups:.0%}")


def _seconds_each(read: Callable[[Any], object], arguments: Sequence[Any]) -> float:
    started = time.perf_counter()
    for argument in arguments:
        read(argument)
    return (time.perf_counter() - started) / len(arguments)


def _follow_lag(store: redis.Redis, followed: Any) -> None:
    report.heading("from a write's reply until a query finds it", "p50", "p99", "missed at first")
    for fresh in (False, True):
        seconds, missed = [], 0
        for number in range(scale.choose(2000, 20)):
            store.set(key := f"user:{fresh}{number}", 1)
            started = time.perf_counter()
            if not followed.contains(key, fresh=fresh):
                missed += 1
                while key not in followed:
                    pass
            seconds.append(time.perf_counter() - started)
        cuts = quantiles(seconds, n=100)
        times = (f"{cuts[at] * 1000:.2f} ms" for at in (49, 98))
        report.row(
            "fresh query" if fresh else "plain query", *times, f"{missed} of {len(seconds):,}"
        )
