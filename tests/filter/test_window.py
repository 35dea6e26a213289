import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.measures import Clock, false_positive_rate
from vsbbf import Filter, FilterFullError, Window
from vsbbf.filter.core import REFUSED
from vsbbf.kernel.keys import digest_all
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.steps import finish


def windowed(clock, generations=4, **spec):
    spec = {"capacity": 1000, "error_rate": 1e-9} | spec
    return Filter(window={"seconds": 60, "generations": generations}, clock=clock, **spec)


@given(st.integers(1, 6), st.lists(st.tuples(st.integers(0, 400), st.integers(0, 9)), max_size=60))
def test_a_key_lasts_the_window_and_at_most_one_generation_more(generations, events):
    clock, last_insert = Clock(), {}
    subject = windowed(clock, generations)
    for quarters, key in events:
        clock.now += quarters / 4
        present = dict(zip(last_insert, subject.contains_many(last_insert), strict=True))
        for each, inserted_at in last_insert.items():
            age = clock.now - inserted_at
            assert present[each] or age > 60
            assert not present[each] or age < 60 + 60 / generations
        assert subject.stats().count == sum(present.values())
        assert subject.add(key) != present.get(key, False)
        last_insert[key] = clock.now


@given(st.lists(st.integers(-500, 100), max_size=40))
def test_a_clock_that_steps_back_expires_nothing_early(steps):
    clock, inserted_at = Clock(), {}
    subject, latest = windowed(clock), clock.now
    for key, step in enumerate(steps):
        clock.now += step
        latest = max(latest, clock.now)
        assert all(subject.contains_many(k for k, at in inserted_at.items() if latest - at <= 60))
        subject.add(key)
        inserted_at[key] = latest


def test_after_a_long_idle_spell_new_keys_get_their_whole_window():
    clock = Clock()
    subject = windowed(clock)
    subject.add("old")
    clock.now += 10**9 + 7
    assert subject.stats().fill == 0
    assert subject.add_many(["old", "new"]) == [True, True]
    clock.now += 60
    assert subject.contains_many(["old", "new"]) == [True, True]


@pytest.mark.parametrize("on_full", ["grow", "degrade", "reject"])
@pytest.mark.parametrize("same_keys", [True, False])
def test_the_error_rate_holds_with_a_burst_in_every_generation(on_full, same_keys):
    clock = Clock()
    subject = windowed(clock, capacity=20_000, error_rate=0.02, on_full=on_full)
    bits = subject.stats().bits
    for burst in range(7):
        clock.now += 15
        start = 0 if same_keys else burst * 20_000
        subject.add_many(range(start, start + 20_000))
    stats, measured = subject.stats(), false_positive_rate(subject)
    assert measured <= 0.02 * 1.05
    assert stats.estimated_error_rate == pytest.approx(measured, rel=0.1)
    assert stats.estimated_count == pytest.approx(20_000 if same_keys else 100_000, rel=0.05)
    assert (stats.bits, stats.over_capacity, stats.window) == (bits, False, Window(60, 4))
    assert [layer.generation for layer in stats.layers] == [0, 1, 2, 3, 4]


def test_a_generation_that_grew_gives_its_layers_back_when_it_is_reused():
    clock = Clock()
    subject = windowed(clock, capacity=100, error_rate=0.01)
    fresh = subject.stats()
    subject.add_many(range(50_000))
    assert subject.stats().estimated_error_rate <= 0.01
    clock.now += 60
    assert all(subject.contains_many(range(50_000)))
    clock.now += 15
    subject.add("a")
    assert subject.stats().charged_bytes == fresh.charged_bytes


def test_reject_has_room_again_in_the_next_generation():
    clock = Clock()
    subject = windowed(clock, capacity=100, on_full="reject")
    subject.add_many(range(100))
    with pytest.raises(FilterFullError):
        subject.add("more")
    clock.now += 15
    assert subject.add("more")


def test_the_default_clock_ignores_a_wall_clock_that_jumps(monkeypatch):
    before = time.time()
    monkeypatch.setattr(time, "time", lambda: before + 86_400)
    assert steady_time() == pytest.approx(before, abs=600)


@pytest.mark.parametrize("ahead", [16, 31, 46, 61, 76, 10**6])
def test_a_file_that_is_dated_in_the_future_keeps_its_keys_for_a_window_or_two(tmp_path, ahead):
    clock = Clock()
    source = windowed(Clock(clock.now + ahead))
    source.add("old")
    source.save(tmp_path / "file")
    subject = Filter.load(tmp_path / "file", clock=clock)
    subject.add("new")
    clock.now += 60
    assert subject.contains_many(["old", "new"]) == [True, True]
    clock.now += 15
    assert "new" not in subject
    clock.now += 60
    assert "old" not in subject


def test_a_clear_starts_a_window_anew_from_the_clock():
    clock = Clock()
    subject = windowed(clock)
    clock.now -= 10**5
    subject.clear()
    subject.add("key")
    clock.now += 60
    assert "key" in subject
    clock.now += 15
    assert "key" not in subject


def test_a_full_generation_refuses_a_key_that_only_an_older_one_has():
    clock = Clock()
    subject = windowed(clock, capacity=5, on_full="reject")
    subject.add("old")
    clock.now += 15
    flags = finish(subject._core.insert_while_there_is_room(digest_all([*range(6), 0, "old"])))
    assert [*flags] == [1, 1, 1, 1, 1, REFUSED, 0, REFUSED]
