import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsbbf import Filter, InvalidSpecError, OverBudgetError
from vsbbf.filter.sizing import maths
from vsbbf.filter.sizing.plan import make_plan
from vsbbf.filter.sizing.shape import Shape
from vsbbf.filter.spec import parse_spec
from vsbbf.memory.machine import memory_limit_bytes
from vsbbf.units import parse_size

BUDGET = 2**32
capacities = st.integers(1, 10**11)
error_rates = st.floats(-12, -0.01).map(lambda exponent: 10**exponent)


def plan(**wanted):
    return make_plan(parse_spec(BUDGET, **wanted))


@given(capacities, error_rates)
def test_the_length_is_the_least_that_meets_the_error_rate(capacity, error_rate):
    planned = plan(capacity=capacity, error_rate=error_rate, on_full="degrade")
    assert planned.expected_error_rate <= error_rate
    if shorter := planned.layer_bits > 512 and planned.layer_bits - 64:
        hashes = maths.best_hashes(shorter, capacity)
        assert maths.expected_error_rate(shorter, hashes, capacity) > error_rate


@given(st.integers(1000, 10**11), error_rates, st.sampled_from(["grow", "degrade"]))
def test_any_two_give_the_third(capacity, error_rate, on_full):
    memory = plan(capacity=capacity, error_rate=error_rate, on_full=on_full).memory_bytes
    assert plan(memory=memory, error_rate=error_rate, on_full=on_full).capacity >= capacity
    rate = plan(memory=memory, capacity=capacity, on_full=on_full).error_rate
    assert rate <= error_rate * (1 + 1e-9)


@given(st.integers(8000, 2**43))
def test_a_size_is_used_to_within_a_thousandth_and_never_exceeded(memory):
    assert 0.999 * memory <= plan(memory=memory).memory_bytes <= memory


@given(st.integers(8, 10**6), st.floats(0.05, 30), st.floats(0.05, 30))
def test_no_other_number_of_hashes_beats_the_planners(words, bits_per_key, other):
    bits = 64 * words
    keys = math.ceil(bits / bits_per_key)
    best = maths.expected_error_rate(bits, maths.best_hashes(bits, keys), keys)
    assert best <= maths.expected_error_rate(bits, other, keys) * 1.0001


@given(st.integers(8, 2**40), st.floats(0.01, 64))
def test_the_error_of_evenly_filled_blocks_is_that_of_one_rational_filter(words, hashes):
    shape = Shape.whole(64 * words, hashes)
    whole, fraction = divmod(hashes, 1)
    expected = 0.4**whole * (1 - fraction + fraction * 0.4)
    assert maths.error_rate_of(shape, [0.4] * len(shape.sizes)) == pytest.approx(expected)


def test_known_plans():
    assert plan(capacity=10**6) == plan(capacity=1e6, error_rate=0.01, on_full="grow")
    assert plan(memory="750MB").memory_bytes == 750_000_000
    assert plan(memory="750MB").on_full == "degrade"
    assert plan(capacity=10**6, on_full="degrade").layer_bits == 9_592_960
    assert plan(capacity=10**6).hashes == 7
    assert plan(capacity=1000, hashes=Fraction(7, 2)).hashes == 3.5
    assert plan(capacity=60_000, memory=16_384, hashes="paper").hashes == pytest.approx(1.514, 1e-3)
    assert plan(capacity=2048, memory=128).hashes == 0.5


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        ({}, "give capacity or memory"),
        ({"error_rate": 0.1}, "give capacity or memory"),
        ({"capacity": 9, "error_rate": 0.1, "memory": 999}, "only two"),
        *[({"capacity": 9, "error_rate": r}, "error_rate must") for r in (0, 1, 2, math.nan, "1")],
        *[({"capacity": n}, "capacity must") for n in (0, -1, 10**18, 10**5000, 1.5, True)],
        *[({"memory": m}, "not a size") for m in (-5, "-5MB", "5 megs", "5G", "", "101%", 1.5)],
        *[({"memory": m}, "memory must be from") for m in (63, "9TiB", 10**5000)],
        *[({"capacity": 9, "hashes": k}, "hashes must") for k in (0, 65, math.inf)],
        ({"capacity": 9, "hashes": "best"}, "hashes: write it like 7"),
        ({"capacity": 10**14, "error_rate": 1e-9}, "no filter of up to 8 TiB"),
        ({"capacity": 9, "hashes": 0.5}, "leave hashes to the planner"),
        ({"memory": 64, "error_rate": 1e-15, "hashes": 1}, "cannot hold one key"),
        ({"capacity": 10**9, "memory": 64}, "nearly every key"),
        ({"capacity": 9, "on_full": "explode"}, "on_full must"),
        ({"capacity": 9, "window": [60]}, "window must"),
        ({"capacity": "9 lives"}, "capacity: write it like 5000, 10M"),
        ({"capacity": 9, "window": "1M"}, "window: write m for minutes"),
        ({"capacity": 9, "generations": 2}, "generations needs a window"),
        ({"capacity": 9, "window": {"seconds": 1, "minutes": 1}}, "window must"),
        ({"capacity": 9, "window": {"seconds": 0}}, "window.seconds must"),
        ({"capacity": 9, "window": {"seconds": 1, "generations": 0}}, "window.generations must"),
        ({"memory": 64, "window": {"seconds": 1}}, "too little for the 5 generations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_absurd_specs_are_refused_with_the_cause(wanted, cause):
    with pytest.raises(InvalidSpecError, match=cause):
        Filter(**wanted)


def test_a_filter_larger_than_the_machine_is_refused():
    with pytest.raises(OverBudgetError, match="What would fit"):
        Filter(memory=memory_limit_bytes() + 8)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("750MB", 750e6),
        ("1.5GiB", 3 << 29),
        (" 48 mib ", 48 << 20),
        ("512Mi", 1 << 29),
        ("25%", 250),
    ],
)
def test_sizes(text, size):
    assert parse_size(text, 1000) == size
