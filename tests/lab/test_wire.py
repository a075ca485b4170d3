import itertools
import random

import pytest

from bncd.channel import Channel
from bncd.lab.capacity import Capacity
from bncd.lab.wire import Policer, Wire, WireModel

CLEAN = Channel.independent(0)
BURSTY = Channel.from_burst(loss=0.2, burst=5)


def wire(channel, **options):
    return Wire(WireModel(channel, rate=1500, delay=0.25, **options), random.Random(1))


def loss_and_burst(link, gap):
    lost = [link.arrival(1500, number * gap) is None for number in range(40_000)]
    bursts = sum(is_lost for is_lost, _ in itertools.groupby(lost))
    return sum(lost) / len(lost), sum(lost) / bursts


def test_packets_queue_behind_each_other_until_the_queue_is_full():
    link = wire(CLEAN, queue_seconds=1.2)
    assert [link.arrival(750, now=10) for _ in range(4)] == [10.75, 11.25, 11.75, None]
    assert link.arrival(750, now=20) == 20.75


def test_a_packet_over_the_mtu_is_lost_and_takes_no_time():
    link = wire(CLEAN, mtu=750)
    assert [link.arrival(751, now=0), link.arrival(750, now=0)] == [None, 0.75]


@pytest.mark.parametrize("channel", [BURSTY, Channel(0.1, 0.1, 0.1, 0.8), Channel(0.9, 0.8)])
def test_loss_and_bursts_are_the_channels_however_far_apart_packets_are(channel):
    assert loss_and_burst(wire(channel), gap=100) == pytest.approx((channel.loss, channel.burst), rel=0.06)


def test_timed_bursts_fade_between_packets_that_are_far_apart():
    assert loss_and_burst(wire(BURSTY, timed=True), gap=1) == pytest.approx((0.2, 5), rel=0.06)
    assert loss_and_burst(wire(BURSTY, timed=True), gap=100) == pytest.approx((0.2, 1 / 0.8), rel=0.06)


def arrivals(link, count, gap=0.0, size=1500):
    return [link.arrival(size, number * gap) for number in range(count)]


@pytest.mark.parametrize("depth", [0, 1, 8, 5000])
def test_a_queue_holds_its_packets_whatever_their_size_and_counts_the_rest(depth):
    link = wire(CLEAN, queue_packets=depth)
    assert arrivals(link, depth + 4, size=750)[depth:] == [(depth + 1) / 2 + 0.25, None, None, None]
    assert link.overflows == 3
    assert [link.arrival(750, now=0.5) is None for _ in range(2)] == [False, True]


def test_a_stall_fills_the_queue_which_then_drains_at_the_new_rate():
    link = wire(CLEAN, capacity=Capacity.steps((0, 1500), (1, 0), (10, 3000)), queue_seconds=2)
    assert arrivals(link, 6, gap=1) == [1.25, 10.75, 11.25, 11.75, None, None]
    assert link.overflows == 2


def test_a_policer_passes_a_burst_and_then_its_rate_and_delays_nothing():
    link = wire(CLEAN, policer=Policer(rate=375, burst=4500))
    passed = {moment: arrival for moment, arrival in enumerate(arrivals(link, 20, gap=1)) if arrival}
    assert passed == {moment: moment + 1.25 for moment in (0, 1, 2, 4, 8, 12, 16)}
    assert link.overflows == 13


def test_an_idle_policer_saves_no_more_than_its_burst():
    link = wire(CLEAN, policer=Policer(rate=375, burst=4500), queue_packets=100)
    assert sum(link.arrival(1500, now=1000) is not None for _ in range(10)) == 3


def test_jitter_stays_in_its_bounds_and_reorders():
    moments = arrivals(wire(CLEAN, jitter=0.2), 1000, gap=0.1, size=15)
    delays = [moment - number * 0.1 - 0.01 for number, moment in enumerate(moments)]
    assert (min(delays), max(delays)) == pytest.approx((0.05, 0.45), abs=0.005)
    assert moments != sorted(moments)


def test_no_jitter_makes_a_packet_arrive_before_it_has_left():
    moments = arrivals(wire(CLEAN, jitter=5), 100, gap=1)
    assert min(moment - number for number, moment in enumerate(moments)) == 1


def test_gathered_packets_arrive_together():
    assert arrivals(wire(CLEAN, gather=3), 6, gap=1) == [3, 3, 6, 6, 6, 9]


def test_access_time_costs_a_small_packet_as_much_as_a_large_one():
    link = wire(CLEAN, access=0.5, queue_packets=5)
    assert [link.arrival(size, now=0) for size in (1500, 375, 375)] == [1.75, 2.5, 3.25]


@pytest.mark.parametrize(("loss_first", "seconds"), [(False, 1000), (True, 800)])
def test_a_lost_packet_takes_time_only_after_the_queue(loss_first, seconds):
    link = wire(Channel.independent(0.2), loss_first=loss_first, queue_packets=1000)
    arrived = list(filter(None, arrivals(link, 1000)))
    assert (len(arrived), arrived[-1]) == pytest.approx((800, seconds), rel=0.04)
    assert link.overflows == 0
