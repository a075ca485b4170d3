from array import array
from bisect import bisect_right

import numpy as np
import pytest

from bncd.channel import Channel, LossProcess, MarkovChannel, _native
from bncd.channel.markov import EXAMPLE
from tests.channel.links import outcomes_of

FADING = MarkovChannel.parse(EXAMPLE)


def test_the_walk_matches_a_plain_one_across_calls():
    shares = np.array([6, 3, 1]) / 10
    random = np.random.default_rng(5)
    state, expected = random.choice(3, p=shares), []
    for draw in random.random(2000):
        row = zip(FADING.transitions[state], FADING.losses, strict=True)
        events = np.cumsum([move * fate for move, loss in row for fate in (loss, 1 - loss)])
        state, outcome = divmod(bisect_right(events, draw), 2)
        expected.append(outcome)

    process = LossProcess(FADING, np.random.default_rng(5))
    assert process.draw(777) + process.draw(0) + process.draw(1223) == bytes(expected)


def test_loss_is_the_long_run_share():
    assert FADING.loss == pytest.approx(0.19)
    assert outcomes_of(FADING, 500_000).count(0) / 500_000 == pytest.approx(0.19, abs=0.005)
    assert MarkovChannel([[0, 1], [1, 0]], [0, 1]).loss == pytest.approx(0.5)


def test_a_link_that_never_changes_state_is_good():
    assert outcomes_of(Channel(0, 0), 100) == b"\1" * 100


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("markov", "each state's loss"),
        ("markov 0: 0.5 0.4; 1: 0.5 0.5", "state 1 add up to 0.9"),
        ("markov 0: 0.5 0.5; 1: 1", "state 2 needs 2 transitions"),
        ("markov 30: 1", "not between 0 and 1"),
    ],
)
def test_a_bad_chain_says_why(spec, message):
    with pytest.raises(ValueError, match=message):
        MarkovChannel.parse(spec)


def test_the_walk_refuses_draws_that_are_not_aligned():
    thresholds, draws = array("d", [0.5, 1.0]), memoryview(array("d", [0.1, 0.9])).cast("B")
    assert _native.walk(thresholds, 1, 0, draws) == (b"\0\1", 0)
    with pytest.raises(ValueError, match="aligned"):
        _native.walk(thresholds, 1, 0, draws[1:9])
