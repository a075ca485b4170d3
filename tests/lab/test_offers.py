from collections import Counter
from itertools import pairwise
from random import Random

import pytest

from bncd.lab import offers


def test_an_even_offer():
    assert list(offers.even(4, 100, 1)) == [(0, 100), (0.25, 100), (0.5, 100), (0.75, 100)]


def test_video_keeps_its_rate_and_bursts_once_a_second():
    frames = Counter()
    for moment, size in offers.video(250_000, 60, Random(1)):
        assert size <= 1200
        frames[moment] += size
    assert len(frames) == 60 * 30
    assert frames.total() == pytest.approx(250_000 * 60, rel=0.02)
    assert [moment for moment, size in frames.items() if size > 3 * 250_000 / 30] == list(range(60))


def test_a_voice_talks_in_spurts_for_two_fifths_of_the_time():
    moments = [moment for moment, _ in offers.voice(1000, Random(1))]
    pauses = sum(later - earlier > 0.03 for earlier, later in pairwise(moments))
    assert (len(moments), pauses) == pytest.approx((0.4 * 50 * 1000, 1000 / 2.5), rel=0.15)


def test_a_voice_without_pauses_is_69_kbit():
    assert sum(size for _, size in offers.voice(10, Random(1), pauses=False)) * 8 / 10 == 68_800
