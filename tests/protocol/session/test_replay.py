from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol.session._native import ReplayWindow

WINDOW = 8192


@given(st.lists(st.integers(0, 300) | st.integers(0, 3 * WINDOW) | st.just(2**32 - 1)))
def test_the_replay_window_takes_no_counter_twice_and_every_recent_one_once(counters):
    window, taken = ReplayWindow(0), set()
    for counter in counters:
        is_new_and_recent = counter not in taken and counter > max(taken, default=0) - WINDOW
        assert window.accept(counter) == is_new_and_recent
        if is_new_and_recent:
            taken.add(counter)
