import itertools
import random

import pytest

from bncd.channel import Channel
from bncd.lab.wire import Wire, WireModel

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
