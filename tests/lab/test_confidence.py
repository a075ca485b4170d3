import pytest

from bncd import Channel, fit
from bncd.lab.confidence import intervals, observed
from tests.channel.links import HARSH, outcomes_of


def test_what_a_trace_shows():
    assert observed(bytes([0, 0, 1, 1, 0, 1, 0, 0, 0, 1])) == {"loss": 0.6, "burst": 2}


def test_intervals_hold_the_truth_about_nine_times_in_ten():
    hits = []
    for seed in range(25):
        outcomes = outcomes_of(HARSH, 3000, seed + 1)
        for name, (low, high) in intervals(outcomes, fit(outcomes).channel).items():
            hits.append(low <= getattr(HARSH, name) <= high)
    assert len(hits) == 25 * 6
    assert 0.8 < sum(hits) / len(hits) < 0.97


def test_a_lossless_trace_still_bounds_the_loss():
    low, high = intervals(b"\1" * 1000, Channel.independent(0))["loss"]
    assert low < 1e-12
    assert 0.002 < high < 0.004


def test_independent_loss_gets_wilsons_interval():
    found = intervals(b"\0" * 30 + b"\1" * 70, Channel.independent(0.3))["loss"]
    assert found == pytest.approx((0.230705, 0.379832), abs=1e-6)
