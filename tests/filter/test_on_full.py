import pytest

from tests.support.measures import false_positive_rate
from vsbbf import Filter, FilterFullError


def test_a_growing_filter_takes_under_9_9_bits_a_key_within_capacity():
    subject = Filter(capacity=10**6)
    subject.add_many(range(10**6))
    stats = subject.stats()
    assert (len(stats.layers), stats.on_full) == (1, "grow")
    assert stats.bits / 10**6 <= 9.9


def test_100_000_times_the_first_capacity_keeps_the_error_rate_in_under_53_5_mb():
    subject = Filter(capacity=100)
    for start in range(0, 10**7, 10**6):
        subject.add_many(range(start, start + 10**6))
        assert subject.stats().estimated_error_rate <= 0.01
    stats = subject.stats()
    assert stats.memory_bytes < 53.5e6
    assert not stats.over_capacity
    assert stats.count <= stats.capacity
    assert stats.estimated_count == pytest.approx(10**7, rel=0.02)
    assert false_positive_rate(subject) == pytest.approx(stats.estimated_error_rate, rel=0.1)
    assert all(subject.contains_many(range(0, 10**7, 7)))


@pytest.mark.parametrize("error_rate", [0.5, 0.1, 0.01, 1e-6])
@pytest.mark.parametrize("capacity", [1, 50, 300])
def test_no_luck_takes_a_growing_filter_over_its_error_rate(capacity, error_rate):
    for seed in range(20):
        subject = Filter(capacity=capacity, error_rate=error_rate)
        subject.add_many(f"{seed}:{n}" for n in range(3000))
        assert subject.stats().estimated_error_rate <= error_rate


def test_repeats_never_cause_growth(each_kernel):
    subject = Filter(capacity=20, error_rate=1e-6)
    assert sum(subject.add_many([*range(20)] * 1000)) == 20
    assert not any(subject.add_many(range(20)))
    assert len(subject.stats().layers) == 1
    assert subject.add_many([20, 3, 20]) == [True, False, False]
    assert len(subject.stats().layers) == 2


def test_degrade_keeps_accepting_and_says_so_once(caplog):
    subject = Filter(capacity=100, error_rate=1e-6, on_full="degrade")
    subject.add_many(range(100))
    assert not subject.stats().over_capacity
    subject.add(100)
    assert subject.stats().over_capacity
    subject.add_many(range(1000))
    assert all(subject.contains_many(range(1000)))
    assert len(subject.stats().layers) == 1
    assert caplog.text.count("over capacity") == 1
    assert not subject.clear().over_capacity


@pytest.mark.parametrize("error_rate", [0.5, 0.9])
def test_over_capacity_shows_even_where_most_keys_collide(error_rate):
    subject = Filter(capacity=100_000, error_rate=error_rate, on_full="degrade")
    subject.add_many(range(100_000))
    assert not subject.stats().over_capacity
    subject.add_many(range(115_000))
    assert subject.stats().over_capacity


def test_reject_refuses_a_batch_whole_and_counts_repeats_once(each_kernel):
    subject = Filter(capacity=20_000, error_rate=1e-9, on_full="reject")
    subject.add_many(range(1000))
    with pytest.raises(FilterFullError, match="no room for the 19,001 new"):
        subject.add_many(range(20_001))
    assert subject.stats().count == 1000
    assert not any(subject.contains_many(range(1000, 20_001)))
    assert sum(subject.add_many([*range(20_000)] * 2)) == 19_000
    assert not any(subject.add_many(range(20_000)))
    with pytest.raises(FilterFullError):
        subject.add(20_000)
    assert not subject.stats().over_capacity


def test_clear_goes_back_to_the_first_layer():
    subject = Filter(capacity=100)
    fresh = subject.stats()
    subject.add_many(range(5000))
    assert subject.clear().layers == fresh.layers
    assert not any(subject.contains_many(range(5000)))
    assert sum(subject.add_many(range(5000))) > 4900
