import math
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.lab.capacity import Capacity

STEPS = Capacity.steps((0, 100), (2, 0), (5, 50))
TRACE = Capacity.trace([100, 0, 300], 0.5)


@pytest.mark.parametrize(
    ("since", "size", "finish"), [(0, 50, 0.5), (1, 100, 2), (1, 150, 6), (3, 50, 6), (1000, 50, 1001)]
)
def test_a_packet_waits_out_a_stall_and_leaves_at_each_rate_in_turn(since, size, finish):
    assert STEPS.finish(since, size) == finish


def test_a_trace_repeats():
    assert TRACE.finish(1.25, 75 + 50 + 150 + 25) == 3.25
    assert TRACE.bytes_between(0.25, 15.25) == 10 * 200


def test_the_first_rate_holds_before_the_start():
    assert STEPS.starting_at(100).bytes_between(90, 106) == 12 * 100 + 50
    assert TRACE.starting_at(100).bytes_between(90, 101) == 10.5 * 100


@given(st.lists(st.sampled_from([0, 1e3, 1e6]), max_size=9), st.floats(0, 1e5), st.integers(1, 1500))
def test_a_packet_finishes_when_its_bytes_have_had_room(rates, since, size):
    capacity = Capacity.trace([*rates, 5e4], 0.02)
    assert capacity.bytes_between(since, capacity.finish(since, size)) == pytest.approx(size, abs=0.01)


def test_a_walk_follows_its_seed_keeps_its_mean_wanders_and_stalls():
    walk = Capacity.walk(1e6, seed=1)
    assert walk == Capacity.walk(1e6, seed=1) != Capacity.walk(1e6, seed=2)
    assert walk.bytes_between(0, 60) == pytest.approx(60e6)
    assert 0 < walk.rates.count(0) < len(walk.rates) / 5
    each_second = [walk.bytes_between(second, second + 1) for second in range(60)]
    assert statistics.stdev(each_second) > 0.3e6


@pytest.mark.parametrize(
    ("steps", "complaint"),
    [
        ([], "at least one"),
        ([(1, 5)], "rise from 0"),
        ([(0, 5), (2, 5), (2, 6)], "rise from 0"),
        ([(0, -5)], "0 or more"),
        ([(0, math.nan)], "finite"),
        ([(0, 5), (1, 0)], "must end"),
    ],
)
def test_steps_that_no_link_could_follow_are_refused(steps, complaint):
    with pytest.raises(ValueError, match=complaint):
        Capacity.steps(*steps)
