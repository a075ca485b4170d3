import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.channel import _native
from bncd.channel.change import CHUNK, MIN_CHUNKS, Split, packets_since_change
from tests.channel.links import any_channel, outcomes_of


def log_likelihood(losses):
    packets, lost = len(losses) * CHUNK, sum(losses)
    return sum(count * math.log(count / packets) for count in (lost, packets - lost) if count)


def plain_split(outcomes, recent):
    """The twin of split.c, for a split at a given place."""
    losses = [outcomes[end - CHUNK : end].count(0) for end in range(len(outcomes), CHUNK - 1, -CHUNK)]
    sides = after, before = losses[:recent], losses[recent:]
    residuals = [lost - sum(side) / len(side) for side in sides for lost in side]
    variation = sum(residual**2 for residual in residuals)
    independent = sum(sum(side) * (1 - sum(side) / len(side) / CHUNK) for side in sides)
    return Split(
        recent_chunks=recent,
        gain=log_likelihood(after) + log_likelihood(before) - log_likelihood(losses),
        loss_before=sum(before) / len(before) / CHUNK,
        loss_after=sum(after) / len(after) / CHUNK,
        dispersion=variation and variation / independent,
        correlation=variation and sum(one * other for one, other in pairwise(residuals)) / variation,
    )


@given(any_channel, st.integers(128, 900), any_channel, st.integers(0, 600))
def test_the_split_is_the_likeliest_and_matches_its_twin(first, first_packets, second, second_packets):
    outcomes = outcomes_of(first, first_packets) + outcomes_of(second, second_packets, seed=1)
    split = Split(*_native.likeliest_split(outcomes, CHUNK, MIN_CHUNKS))
    assert split == pytest.approx(plain_split(outcomes, split.recent_chunks), abs=1e-8)
    places = range(MIN_CHUNKS, len(outcomes) // CHUNK)
    assert split.gain == pytest.approx(max(plain_split(outcomes, at).gain for at in places), abs=1e-8)


def test_only_packets_from_after_a_change_are_kept():
    assert packets_since_change(b"\1" * 2000 + b"\0\1" * 5 * CHUNK) == 9 * CHUNK
    assert packets_since_change(b"\0\1" * 2000) is None


@pytest.mark.parametrize(("packets", "chunk", "least_chunks"), [(127, 32, 3), (500, 0, 3), (500, 32, 0)])
def test_a_split_needs_two_sides(packets, chunk, least_chunks):
    with pytest.raises(ValueError, match="each side"):
        _native.likeliest_split(bytes(packets), chunk, least_chunks)
