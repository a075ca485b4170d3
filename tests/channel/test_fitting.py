import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.channel import Channel, fit
from bncd.channel.fitting import improve
from tests.channel.links import ALTERNATING, HARSH, any_channel, outcomes_of, parameters


def plain_step(outcomes, channel):
    """The textbook's step, a packet at a time: the log-likelihood before it, and the parameters after."""
    moves = np.array([[1 - channel.p, channel.p], [channel.q, 1 - channel.q]])
    lost = np.array([channel.g, channel.b])
    steps = [moves * (1 - lost if outcome else lost) for outcome in outcomes]
    forward, log_likelihood = [np.array([1 - channel.bad_share, channel.bad_share])], 0
    for step in steps:
        weights = forward[-1] @ step
        log_likelihood += math.log(weights.sum())
        forward.append(weights / weights.sum())
    backward, counts = np.ones(2), np.zeros((2, 2, 2))
    for index in reversed(range(len(steps))):
        joint = np.outer(forward[index], backward) * steps[index]
        counts[outcomes[index]] += joint / joint.sum()
        backward = steps[index] @ backward / joint.sum()
    moved = counts.sum(axis=0)
    g, b = counts[0].sum(axis=0) / moved.sum(axis=0)
    return log_likelihood, (moved[0, 1] / moved[0].sum(), moved[1, 0] / moved[1].sum(), g, b)


@pytest.mark.parametrize("packets", [23, 24, 25, 3001])
def test_a_step_matches_the_textbook(packets):
    outcomes, start = outcomes_of(HARSH, packets, seed=3), Channel(0.2, 0.3, 0.2, 0.7)
    log_likelihood, after = plain_step(outcomes, start)
    assert improve(outcomes, start, 0).log_likelihood == pytest.approx(log_likelihood)
    assert parameters(improve(outcomes, start, 1).channel) == pytest.approx(after)


@given(st.lists(st.booleans(), max_size=300).map(bytes), any_channel, st.integers(0, 5))
def test_any_start_stays_finite_and_labelled(outcomes, start, steps):
    channel, log_likelihood = improve(outcomes, start, steps)
    assert math.isfinite(log_likelihood)
    assert channel.g <= channel.b


@pytest.mark.parametrize("channel", [HARSH, Channel(0.01, 0.1), Channel(0.9, 0.8, 0.1, 0.8)], ids=str)
def test_it_recovers_a_channel_on_either_side_of_independence(channel):
    assert parameters(fit(outcomes_of(channel, 100_000)).channel) == pytest.approx(
        parameters(channel), abs=0.02
    )


def test_the_fit_is_at_least_as_likely_as_the_truth():
    outcomes = outcomes_of(ALTERNATING, 20_000)
    assert fit(outcomes).log_likelihood >= improve(outcomes, ALTERNATING, 0).log_likelihood


def test_a_long_trace_is_fitted_whole():
    outcomes = outcomes_of(HARSH, 1_500_000)
    result = fit(outcomes)
    assert parameters(result.channel) == pytest.approx(parameters(HARSH), abs=0.005)
    assert result.log_likelihood == pytest.approx(improve(outcomes, HARSH, 0).log_likelihood, abs=10)


@pytest.mark.parametrize("loss", [0, 0.01, 0.1, 0.5, 1])
def test_it_finds_no_bursts_in_independent_loss(loss):
    for seed in range(4):
        outcomes = outcomes_of(Channel.independent(loss), 5000, seed)
        assert fit(outcomes).channel == Channel.independent(outcomes.count(0) / 5000)


def test_a_lossless_fit_survives_its_first_loss():
    lossless = improve(b"\1" * 5000, HARSH, 200).channel
    assert math.isfinite(improve(b"\1" * 5000 + b"\0", lossless, 5).log_likelihood)
