import math
from random import Random

import pytest

from bncd.protocol.link.delay import MEMORY, OneWayDelay, RecentMinimum, RoundTrip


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


DELAY, WRAP = 0.02, 2**32 / 1e6


def measure(delay, sent_at, queue, offset):
    arrived_us = int((sent_at + DELAY + queue + offset) * 1e6) % 2**32
    return delay.queue(arrived_us, sent_at, 2 * DELAY + queue)


@pytest.mark.parametrize("start", [0, WRAP - 2, 1e7])
@pytest.mark.parametrize("offset", [0, 1000, -2, WRAP - 2, WRAP / 2 - DELAY - 0.01])
def test_the_queue_shows_whatever_the_offset_of_the_clocks_and_across_their_wrap(start, offset):
    delay, queues = OneWayDelay(), [0, 0.03, 0.005, 0.3, 0]
    measured = [measure(delay, start + second, queue, offset) for second, queue in enumerate(queues)]
    assert measured == pytest.approx(queues, abs=1e-5)
    assert (delay.base.value - offset + WRAP / 2) % WRAP - WRAP / 2 == pytest.approx(DELAY, abs=1e-5)


def test_a_queue_that_the_first_packet_met_is_unlearnt():
    delay = OneWayDelay()
    measured = [measure(delay, second, queue, 7) for second, queue in enumerate([0.05, 0, 0.05])]
    assert measured == pytest.approx([0, 0, 0.05], abs=1e-5)


@pytest.mark.parametrize("drift", [1e-4, -1e-4])
def test_clocks_that_drift_apart_do_not_add_up_to_a_queue(drift):
    delay = OneWayDelay()
    assert max(measure(delay, second, 0, drift * second) for second in range(600)) < 0.004


@pytest.mark.parametrize("jump", [5, -5])
def test_a_clock_that_jumps_is_not_a_queue(jump):
    delay = OneWayDelay()
    measure(delay, 10, 0, 0)
    assert (measure(delay, 11, 0, jump), measure(delay, 12, 0.03, jump)) == pytest.approx((0, 0.03), abs=1e-5)
