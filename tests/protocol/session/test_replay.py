from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol.session._native import ReplayWindow
from tests.protocol.session import twins
from tests.protocol.session.twins import WINDOW

# Near each multiple of the window, where counters share a place in it.
distances = st.builds(lambda laps, more: max(0, laps * WINDOW + more), st.integers(0, 3), st.integers(-4, 4))


@given(st.lists(st.integers(0, 300) | st.integers(0, 3 * WINDOW) | st.just(2**32 - 1)))
def test_the_replay_window_takes_no_counter_twice_and_every_recent_one_once(counters):
    window, taken = ReplayWindow(0), set()
    for counter in counters:
        is_new_and_recent = counter not in taken and counter > max(taken, default=0) - WINDOW
        assert window.accept(counter) == is_new_and_recent
        if is_new_and_recent:
            taken.add(counter)


@given(st.sampled_from([0, 5, 2**32 - 4 * WINDOW]), st.lists(st.tuples(st.integers(0, 5), distances)))
def test_the_replay_window_follows_the_twin(first, steps):
    window, twin = ReplayWindow(first + 2), twins.ReplayWindow(first + 2)
    for kind, distance in steps:
        method, counter = "accept" if kind else "refuse_below", first + distance
        assert getattr(window, method)(counter) == getattr(twin, method)(counter)
        assert window.highest == twin.highest
        assert window.outcomes(counter - 9, counter + 9) == twin.outcomes(counter - 9, counter + 9)
    assert window.outcomes(-1, 2**40) == twin.outcomes(-1, 2**40)
