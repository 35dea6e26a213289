import pytest

from tests.support.measures import Clock, false_positive_rate
from vsbbf import Filter, FilterFullError, IncompatibleFiltersError


def filled(keys, **spec):
    subject = Filter(**spec)
    subject.add_many(keys)
    return subject


def test_a_union_has_the_bits_of_one_filter_with_all_the_keys():
    target, first, second, whole = (
        filled(keys, capacity=1_500_000)
        for keys in (range(30_000), range(20_000, 60_000), range(50_000, 90_000), range(90_000))
    )
    untouched = first.stats()
    stats = target.merge(first, second, target)
    assert stats.layers[0].blocks == whole.stats().layers[0].blocks
    assert stats.count == pytest.approx(90_000, rel=0.01)
    assert (first.stats(), target.merge(first).count) == (untouched, stats.count)
    assert all(target.contains_many(range(90_000)))


def test_the_target_takes_on_the_layers_that_a_source_has_grown():
    target = filled(range(10), capacity=100)
    stats = target.merge(filled(range(10, 20_000), capacity=100))
    assert len(stats.layers) == 5
    target.add_many(range(20_000, 90_000))
    assert all(target.contains_many(range(90_000)))
    assert false_positive_rate(target) == pytest.approx(target.stats().estimated_error_rate, 0.1)


@pytest.mark.parametrize("size", [3_000_000, 200_000])
def test_a_shrunk_filter_takes_a_whole_one_but_not_the_reverse(size):
    target, source = filled(range(50_000), memory="5MB"), filled(range(10**5), memory="5MB")
    target.shrink(memory=size)
    with pytest.raises(IncompatibleFiltersError, match="after shrinking"):
        source.merge(target)
    target.merge(source)
    assert all(target.contains_many(range(10**5)))


@pytest.mark.parametrize(
    ("spec", "difference"),
    [
        ({"memory": 2000, "hashes": 3}, "bits: 16000 against 8000"),
        ({"memory": 1000, "hashes": 4}, "hashes: 4.0 against 3.0"),
        ({"memory": 1000, "hashes": 3, "window": {"seconds": 9}}, "window"),
        ({"memory": 1000, "hashes": 3, "on_full": "grow"}, "more layers"),
    ],
)
def test_a_refusal_names_what_differs_and_merges_none(spec, difference):
    target = Filter(memory=1000, hashes=3)
    with pytest.raises(IncompatibleFiltersError, match=difference):
        target.merge(filled(["a"], memory=1000, hashes=3), filled(range(5000), **spec))
    assert target.stats().fill == 0


@pytest.mark.parametrize("on_full", ["grow", "degrade"])
def test_a_union_beyond_capacity_says_so(on_full):
    target, source = (filled(range(n, n + 900), capacity=1000, on_full=on_full) for n in (0, 900))
    assert target.merge(source).over_capacity


def test_reject_refuses_a_union_beyond_capacity():
    target, same, other = (
        filled(range(n, n + 900), capacity=1000, on_full="reject") for n in (0, 50, 900)
    )
    before = target.merge(same)
    with pytest.raises(FilterFullError, match="nothing was merged"):
        target.merge(other)
    assert target.stats() == before


def test_merged_keys_keep_their_own_expiry():
    clock = Clock(6000.0)
    target, source = (Filter(capacity=99, window={"seconds": 60}, clock=clock) for _ in range(2))
    target.add("expired")
    clock.now += 45
    source.add("early")
    clock.now += 30
    source.add("late")
    target.merge(source)
    clock.now += 30
    assert target.contains_many(["expired", "early", "late"]) == [False, True, True]
    clock.now += 30
    assert target.contains_many(["early", "late"]) == [False, True]


def test_a_source_from_the_future_cannot_expire_the_targets_keys():
    target = filled(["a"], capacity=99, window={"seconds": 60}, clock=Clock(6000.0))
    with pytest.raises(IncompatibleFiltersError, match="check the clocks"):
        target.merge(filled(["b"], capacity=99, window={"seconds": 60}, clock=Clock(6075.0)))
    assert "a" in target


def test_swap_exchanges_contents():
    live, rebuilt = filled(["old"], capacity=10), filled(["new"], capacity=2000)
    assert live.swap(rebuilt).capacity == 2000
    assert live.swap(live).capacity == 2000
    assert ("new" in live, "old" in live, "old" in rebuilt) == (True, False, True)
