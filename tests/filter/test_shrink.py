import itertools
from dataclasses import replace

import pytest

from tests.support.measures import Clock, false_positive_rate
from vsbbf import Filter, InvalidSpecError
from vsbbf.filter.apply_change import apply
from vsbbf.filter.shrink import plan_shrink
from vsbbf.filter.sizing import folding, maths
from vsbbf.kernel.keys import digest_all
from vsbbf.scheduling.steps import finish


def filled(keys, **spec):
    subject = Filter(**spec)
    subject.add_many(range(keys))
    return subject


@pytest.mark.parametrize("share", [0.9, 0.6, 0.3])
@pytest.mark.parametrize(
    ("keys", "spec"),
    [
        (100_000, {"capacity": 100_000}),
        (100_000, {"memory": "128KiB"}),
        (100_000, {"memory": 2**17 - 8}),
        (100_000, {"capacity": 100}),
        (1000, {"capacity": 1000}),
        (50_000, {"capacity": 50_000, "window": {"seconds": 10**6}}),
    ],
    ids=["full", "power of two", "many blocks", "grown", "small", "window"],
)
def test_the_prediction_is_what_happens_and_what_is_measured(keys, spec, share):
    subject = filled(keys, clock=Clock(), **spec)
    before = subject.stats()
    size = int(before.memory_bytes * share)
    predicted = subject.shrink(memory=size, dry_run=True)
    assert subject.stats() == before
    after = subject.shrink(memory=size)
    assert after == predicted
    assert size / 2 < after.memory_bytes <= size
    assert false_positive_rate(subject) == pytest.approx(after.estimated_error_rate, rel=0.1)

    subject.add_many(range(keys, 2 * keys))
    assert all(subject.contains_many(range(2 * keys)))
    later = subject.stats()
    assert (later.bits, later.on_full) == (after.bits, "degrade")
    assert false_positive_rate(subject) == pytest.approx(later.estimated_error_rate, rel=0.1)


def test_an_underfilled_filter_is_folded_to_near_the_size_it_should_have_had(each_kernel):
    subject = filled(10_000, capacity=5_000_000)
    stats = subject.shrink(error_rate=0.01)
    assert stats.estimated_error_rate <= 0.01
    assert stats.bits / 10_000 < 12
    assert all(subject.contains_many(range(10_000)))


def test_after_a_shrink_to_an_error_rate_growth_keeps_that_rate():
    subject = filled(50_000, capacity=50_000)
    before = subject.stats()
    stats = subject.shrink(error_rate=0.2)
    assert (stats.error_rate, stats.on_full) == (0.2, "grow")
    assert stats.bits < 0.6 * before.bits
    subject.add_many(range(500_000))
    assert false_positive_rate(subject) <= 0.2
    assert all(subject.contains_many(range(500_000)))


def test_an_empty_filter_keeps_the_memory_it_is_allowed():
    subject = Filter(memory="1MiB")
    capacity = subject.stats().capacity
    stats = subject.shrink(memory="256KiB")
    assert stats.memory_bytes == 2**18
    assert stats.capacity == pytest.approx(capacity / 4, rel=0.01)


@pytest.mark.parametrize("keys", [300, 3000])
def test_the_choice_is_as_good_as_trying_every_mix(keys):
    subject = filled(keys, memory=(2**14 + 2**13 + 2**11 + 2**9) // 8)
    layer = subject._core.layers[0]
    options = [finish(folding.measure_options(layer.words(block))) for block in range(4)]
    mixes = [
        (sum(sizes), maths.error_rate_of(replace(layer.shape, sizes=sizes), fills))
        for mix in itertools.product(*(each.items() for each in options))
        for sizes, fills in [zip(*mix, strict=True)]
    ]
    for size in range(300, 3300, 250):
        best = min(rate for bits, rate in mixes if bits <= size * 8)
        assert subject.shrink(memory=size, dry_run=True).estimated_error_rate <= best * 1.15


def test_queries_are_right_at_every_pause_of_a_shrink():
    core = filled(15_000, memory=5_000_000)._core
    digests, pauses = digest_all(range(15_000)), 0
    change, _ = finish(plan_shrink(core, None, "20KB", None))
    for _ in apply(core, change):
        pauses += 1
        assert all(core.query(digests))
    assert pauses > 20
    assert core.budget.used_bytes == core.charged_bytes < 100_000


def test_shrinking_to_the_least_size_again_and_again_loses_no_key():
    subject = filled(20_000, capacity=100)
    for size in (20_000, 5000, 1000, 64 * len(subject.stats().layers)):
        assert subject.shrink(memory=size).memory_bytes <= size
        assert all(subject.contains_many(range(20_000)))


def test_a_size_that_is_no_smaller_changes_nothing():
    subject = filled(1000, capacity=1000)
    assert subject.stats() == subject.shrink(memory="1MB")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "either memory"),
        ({"memory": 999, "error_rate": 0.1}, "either memory"),
        ({"error_rate": 1e-5}, "already"),
        ({"error_rate": 1}, "error_rate must"),
        ({"memory": "lots"}, "not a size"),
        ({"memory": 64}, "layers need at least"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InvalidSpecError, match=cause):
        filled(1000, capacity=100).shrink(**arguments)


def test_a_saturated_filter_shrinks_again_and_again():
    subject = Filter(capacity=100_000, on_full="degrade")
    subject.add_many(range(100_000))
    for size in (4096, 1024, 256, 64):
        assert 0 < subject.shrink(memory=size).memory_bytes <= size
    assert all(subject.contains_many(range(100_000)))


@pytest.mark.parametrize("error_rate", [0.5, 0.9])
@pytest.mark.parametrize("first", range(0, 50_000, 10_000))
def test_a_tiny_shrunk_layer_grows_before_it_saturates(error_rate, first):
    subject = Filter(capacity=10, error_rate=error_rate)
    subject.shrink(error_rate=0.1)
    subject.add_many(range(first, first + 6000))
    assert subject.stats().estimated_error_rate <= error_rate
