import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.channel import Channel
from bncd.schedule import arrival_tails, expected_rank, rank_moments, worthwhile_packets
from tests.channel.links import ALTERNATING, HARSH, any_channel
from tests.schedule import reference


@given(any_channel, st.floats(1, 20), st.integers(0, 60), st.integers(0, 20))
def test_tails_match_the_papers_recursion(channel, depth, packets, rank):
    chances = reference.arrival_distribution(channel, [depth] * packets)
    tails = arrival_tails(channel, depth, packets, rank)
    assert tails.shape == (packets + 1, rank + 1)
    assert tails[packets] == pytest.approx([chances[least:].sum() for least in range(rank + 1)], abs=1e-9)


def test_a_fractional_depth_is_real_when_the_states_alternate():
    assert isinstance((1 - ALTERNATING.p - ALTERNATING.q) ** 2.5, complex)
    two, between, three = (arrival_tails(ALTERNATING, depth, 2, 2)[2] for depth in (2, 2.5, 3))
    assert between == pytest.approx((two + three) / 2)


@pytest.mark.parametrize("channel", [HARSH, ALTERNATING], ids=str)
@pytest.mark.parametrize("rank", [0, 1, 3, 9])
def test_expected_rank_uses_the_true_gaps(channel, rank):
    slots = [2, 3, 7, 8, 20, 23]
    expected = reference.expected_rank(rank, channel, np.diff(slots, prepend=0))
    assert expected_rank(rank, slots, channel) == pytest.approx(expected)
    assert expected_rank(rank, [], channel) == 0


def test_exact_rank_of_two_random_vectors():
    invertible, zero = (256**2 - 1) * (256**2 - 256) / 256**4, 1 / 256**4
    exact = expected_rank(2, [0, 1], Channel.independent(0), exact=True)
    assert exact == pytest.approx(2 * invertible + (1 - invertible - zero), abs=1e-12)


@given(any_channel, st.floats(1, 20), st.floats(0.001, 1), st.integers(0, 20), st.integers(0, 6))
def test_worthwhile_packets_match_the_gains_of_the_papers_recursion(channel, depth, gain, packets, max_rank):
    counts = worthwhile_packets(channel, depth, gain, packets, max_rank)
    assert len(counts) == max_rank + 1
    for rank, count in enumerate(counts):
        gains = np.diff([reference.expected_rank(rank, channel, [depth] * t) for t in range(packets + 1)])
        assert sum(gains >= gain + 1e-9) <= count <= sum(gains >= gain - 1e-9)


@given(any_channel, st.floats(1, 20), st.integers(1, 8), st.integers(0, 12), st.integers(0, 20))
def test_rank_moments_are_those_of_the_least_over_the_hops(channel, depth, hops, batch_size, max_packets):
    means, variances = rank_moments(channel, depth, hops, batch_size, max_packets)
    for packets, mean, variance in zip(range(max_packets + 1), means, variances, strict=True):
        chances = reference.arrival_distribution(channel, [depth] * packets)
        ranks = np.arange(batch_size + 1)
        exactly = -np.diff([chances[rank:].sum() ** hops for rank in ranks], append=0)
        assert mean == pytest.approx(exactly @ ranks, abs=1e-8)
        assert variance == pytest.approx(exactly @ (ranks - mean) ** 2, abs=1e-7)
