import pytest

from bncd.protocol.link.recent_minimum import MEMORY
from bncd.protocol.link.round_trip import RoundTrip

PER_SECOND = 40


def measured(*samples):
    round_trip = RoundTrip()
    for index, sample in enumerate(samples):
        round_trip.add(sample, index / PER_SECOND)
    return round_trip


def test_the_first_sample_replaces_the_assumption():
    assert not measured().is_measured
    round_trip = measured(0.4)
    assert (round_trip.is_measured, round_trip.smoothed, round_trip.least) == (True, 0.4, 0.4)


def test_a_later_sample_moves_it_by_an_eighth():
    assert measured(0.1, 0.18).smoothed == pytest.approx(0.11)


def test_one_stalled_report_moves_it_little():
    assert measured(*[0.01] * 20, 5).smoothed < 0.015


def test_the_least_falls_at_once_and_follows_a_longer_route_slowly():
    assert measured(0.1, 0.02).least == 0.02
    longer = measured(0.02, *[0.2] * 40)
    assert longer.least < 0.05 < 0.19 < longer.smoothed
    assert measured(0.02, *[0.2] * int((2 * MEMORY + 1) * PER_SECOND)).least == 0.2


def test_the_least_rises_at_once_when_the_route_is_known_to_be_longer():
    round_trip = measured(0.02, 0.2)
    round_trip.lengthen(0.1)
    assert round_trip.least == pytest.approx(0.12)
    round_trip.add(0.2, 1)
    assert round_trip.least == pytest.approx(0.12)


def test_the_reordering_window_is_a_round_trip_and_grows_with_jitter():
    assert measured(*[0.05] * 50).reordering_window == pytest.approx(0.05)
    assert measured(*[0.01, 0.09] * 25).reordering_window > 0.12
