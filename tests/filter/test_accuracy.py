"""Measured error against the plan, the estimate and a plain Bloom filter. All keys are seeded."""

import math
import random
import uuid

import numpy as np
import pytest

from tests.support.measures import false_positive_rate, sampling_noise
from vsbbf import Filter, kernel
from vsbbf.filter.layer import Layer
from vsbbf.filter.sizing import maths

KINDS = {
    "sequential": lambda start, stop: range(start, stop),
    "uuid": lambda start, stop: uuids(random.Random(start), stop - start),
    "url": lambda start, stop: [f"https://example.org/p/{n}?page=1" for n in range(start, stop)],
}


def uuids(rng, count):
    return [str(uuid.UUID(int=rng.getrandbits(128), version=4)) for _ in range(count)]


def plain_bloom_error_rate(bits, keys):
    """A real unblocked filter with ideal hashing and its best whole k. Its error is fill ** k."""
    rates = []
    for hashes in {max(round(bits / keys * math.log(2)) + step, 1) for step in (-1, 0, 1)}:
        taken = np.zeros(bits, np.bool_)
        taken[np.random.default_rng(0).integers(bits, size=keys * hashes)] = True
        rates.append(taken.mean() ** hashes)
    return min(rates)


def chance_spread(stats):
    """Four standard deviations of one filter's error rate, as a share of it."""
    return 4 * 0.56 * stats.hashes / math.sqrt(stats.bits)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error_rate", [0.5, 0.1, 0.01, 0.001])
def test_error_at_capacity_is_the_plans_and_a_plain_filters(kind, error_rate):
    capacity, trials = 100_000, min(round(600 / error_rate) + 20_000, 300_000)
    subject = Filter(capacity=capacity, error_rate=error_rate, on_full="degrade")
    keys = KINDS[kind](0, capacity)
    subject.add_many(keys)
    assert all(subject.contains_many(keys))
    measured = sum(subject.contains_many(KINDS[kind](capacity, capacity + trials))) / trials
    stats = subject.stats()
    noise = sampling_noise(error_rate, trials) + error_rate * chance_spread(stats)
    assert measured == pytest.approx(error_rate, abs=noise)
    assert measured == pytest.approx(plain_bloom_error_rate(stats.bits, capacity), abs=noise)
    assert stats.estimated_count == pytest.approx(capacity, rel=0.01)
    assert not stats.over_capacity


@pytest.fixture(scope="module")
def absent_digests():
    return [kernel.hash_keys(list(range(-n - 10**6, -n))) for n in range(0, 4 * 10**6, 10**6)]


def hits(subject, absent_digests):
    return sum(subject._core.query(digests).count(1) for digests in absent_digests)


@pytest.mark.parametrize("capacity", [1, 2, 10, 100, 1000, 30_000])
@pytest.mark.parametrize("error_rate", [0.5, 0.01, 1e-4, 1e-6])
def test_small_capacities_and_small_error_rates(capacity, error_rate, absent_digests):
    """One small filter's error varies widely by chance, so this averages over many."""
    repeats, trials_each = (25, 4 * 10**6) if error_rate < 1e-5 else (25, 10**6)
    found = 0
    for repeat in range(repeats):
        subject = Filter(capacity=capacity, error_rate=error_rate, on_full="degrade")
        subject.add_many(range(repeat * capacity, (repeat + 1) * capacity))
        found += hits(subject, absent_digests[: trials_each // 10**6])
    stats, trials = subject.stats(), repeats * trials_each
    planned = maths.expected_error_rate(stats.bits, stats.hashes, capacity)
    noise = sampling_noise(planned, trials) + planned * chance_spread(stats) / math.sqrt(repeats)
    assert planned <= error_rate
    assert found / trials == pytest.approx(planned, abs=noise)


@pytest.mark.parametrize("bits", [9_585_088, 14_377_600, 16_777_152, 3_000_000, 2**23])
def test_lengths_of_many_blocks_lose_nothing_to_a_plain_filter(bits, absent_digests):
    subject = Filter(capacity=10**6, memory=bits // 8)
    subject.add_many(range(10**6))
    stats, measured = subject.stats(), hits(subject, absent_digests) / 4e6
    plain = plain_bloom_error_rate(bits, 10**6)
    assert [block.bits for block in stats.layers[0].blocks] == [
        1 << i for i in range(40, 0, -1) if bits >> i & 1
    ]
    assert measured == pytest.approx(plain, abs=sampling_noise(plain, 4e6) + plain * 0.01)
    assert stats.estimated_error_rate == pytest.approx(measured, rel=0.1)


@pytest.mark.parametrize(("hashes", "expected"), [(1, 0.3673), ("paper", 0.3715), (2, 0.3596)])
def test_rational_hashes_follow_the_exact_formula(hashes, expected, each_kernel):
    subject = Filter(capacity=60_000, memory=131_072 // 8, hashes=hashes)
    subject.add_many(range(60_000))
    stats = subject.stats()
    assert stats.error_rate == pytest.approx(expected, abs=1e-4)
    assert stats.estimated_error_rate == pytest.approx(expected, rel=0.01)
    assert false_positive_rate(subject) == pytest.approx(stats.estimated_error_rate, abs=0.003)


@pytest.mark.parametrize("hashes", [None, 0.4, 2.5])
@pytest.mark.parametrize("load", [0.6, 1, 2, 5])
def test_the_estimate_tracks_the_measured_rate_at_any_load(load, hashes):
    subject = Filter(capacity=20_000, memory=19_992, hashes=hashes)
    subject.add_many(range(int(20_000 * load)))
    measured = false_positive_rate(subject, 10**6)
    assert subject.stats().estimated_error_rate == pytest.approx(measured, rel=0.1)


def test_a_filter_beyond_2_to_the_32_bits_uses_all_of_them():
    subject = Filter(memory=(2**33 + 2**30 + 2**24) // 8, hashes=8)
    subject.add_many(range(10**6))
    assert all(subject.contains_many(range(10**6)))
    stats, layer = subject.stats(), subject._core.layers[0]
    fill = 8e6 / stats.bits
    assert [block.fill for block in stats.layers[0].blocks] == pytest.approx([fill] * 3, rel=0.05)
    for part in np.split(layer.words(0), 16):
        assert np.count_nonzero(part) == pytest.approx(fill * 2**29, rel=0.05)


def test_stats_do_not_read_the_bits(monkeypatch):
    subject = Filter(capacity=1000)
    subject.add_many(range(1000))
    before = subject.stats()
    subject._core.layers[0].words(0)[:] = 0
    monkeypatch.delattr(Layer, "words")
    assert subject.stats() == before
