import math
from random import Random

from bncd.protocol.link.recent_minimum import MEMORY, RecentMinimum


def test_it_remembers_a_sample_for_one_to_two_spans():
    minimum, rng, samples = RecentMinimum(), Random(1), []
    assert minimum.value == math.inf
    for now in range(40 * int(MEMORY)):
        samples.append(rng.random())
        minimum.add(samples[-1], now)
        assert min(samples[-2 * int(MEMORY) :]) <= minimum.value <= min(samples[-int(MEMORY) :])


def test_after_a_long_silence_it_starts_afresh():
    minimum = RecentMinimum()
    minimum.add(1, 0)
    minimum.add(5, 2 * MEMORY)
    assert minimum.value == 5


def test_a_raise_outlasts_the_span_but_not_a_lower_sample():
    minimum = RecentMinimum()
    minimum.add(1, 0)
    minimum.raise_by(2)
    minimum.add(9, MEMORY)
    assert minimum.value == 3
    minimum.add(2, MEMORY + 1)
    assert minimum.value == 2
