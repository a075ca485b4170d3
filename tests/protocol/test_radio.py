"""Members whose links share one Wi-Fi channel, and one queue in each radio."""

from collections import defaultdict
from itertools import pairwise

import pytest

from bncd.channel import Channel
from bncd.lab.air import Fades
from bncd.lab.chain import Chain, Traffic
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel, wifi
from bncd.protocol.config import Ending, Priority, TunnelConfig
from bncd.protocol.radio import FRESH_SECONDS, STALL_SECONDS, Radio, RadioLoad
from tests.protocol.rig import CLEAN, SIZE, link_of, offer, started

MBIT = 125_000
SHORT = 0.0005  # a cable's delay, which gives it a radio's round trip
STEADY, FADING = wifi(12, 0.1), wifi(12, 0.3, Fades(1.0, 0.15))


def line(model):
    return dict.fromkeys(map("".join, pairwise("abcz")), model)


class Feeds(Graph):
    """Each feed is named by its two ends, and has a rate in Mbit/s and perhaps a priority."""

    def __init__(self, edges, seed, seconds, priorities=None, **feeds):
        tunnels = defaultdict(dict)
        for name in feeds:
            priority = (priorities or {}).get(name, Priority.NORMAL)
            tunnels[name[0]][name] = TunnelConfig(starts=True, to=(name[1],), priority=priority)
            tunnels[name[1]][name] = TunnelConfig(ending=Ending(), priority=priority)
        super().__init__(edges, seed, tunnels=tunnels)
        self.start()
        self.run(3)
        self.feeds = {name: Traffic(self, self.hosts[name[0]], self.hosts[name[1]], name) for name in feeds}
        for name, mbit in feeds.items():
            self.offer(name, mbit, seconds)

    def offer(self, name, mbit, seconds):
        if mbit:
            self.feeds[name].offer(mbit * MBIT / SIZE, SIZE, seconds)

    def mbit(self, name, seconds):
        """Runs on, and returns what that feed has delivered meanwhile."""
        arrived = self.feeds[name].arrived
        before = len(arrived)
        self.run(seconds)
        return (len(arrived) - before) * SIZE / MBIT / seconds


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.many_cases
def test_a_feed_crosses_three_links_that_fade(seed):
    net = Feeds(line(FADING), seed, 8, az=1.3)
    net.run(9.5)
    assert net.feeds["az"].loss() < 0.005


@pytest.mark.slow
def test_an_overloaded_channel_delivers_as_much_as_a_full_one():
    for model, full in (STEADY, 2.4), (FADING, 1.3):
        net = Feeds(line(model), 1, 9, az=2 * full)
        net.run(4)
        assert net.mbit("az", 5) > full


def test_reports_take_little_air():
    net = Feeds(line(STEADY), 1, 5, az=2)
    net.run(2)
    sizes = []
    for way in net.ways.values():
        way.tap = lambda packet: sizes.append(len(packet))
    net.run(3)
    assert sum(size < SIZE / 2 for size in sizes) < 0.1 * len(sizes)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_neighbour_that_dies_costs_the_others_next_to_nothing(seed):
    net = Feeds({"ab": STEADY, "ac": STEADY}, seed, 6, ab=3, ac=2)
    net.run(2)
    net.cut("a", "c")
    net.run(1)
    since, packets = net.now, net.ways["a", "c"].packets
    net.run(4)
    assert net.feeds["ab"].loss() == 0
    assert net.feeds["ab"].delay(0.99, since) < 0.05
    assert net.ways["a", "c"].packets - packets < 10 * 4


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.many_cases
def test_a_neighbour_that_keeps_fading_costs_the_others_next_to_nothing(seed):
    net = Feeds({"ab": STEADY, "ac": wifi(12, 0.2, Fades(1.0, 0.5))}, seed, 7, ab=3, ac=1)
    net.run(8)
    assert net.feeds["ab"].loss() == 0
    assert net.feeds["ab"].delay(0.5) < 0.05


def test_a_fade_is_neither_loss_nor_a_lower_rate():
    net = Feeds({"ab": STEADY}, 1, 5, ab=4)
    net.run(2)
    net.cut("a", "b")
    net.run(0.2)
    net.cut("a", "b", down=False)
    assert net.mbit("ab", 0.5) > 4
    assert link_of(net.hosts["a"], "b").loss_out < 0.002


def test_a_short_cable_carries_on_when_its_way_back_fails():
    chain = started(CLEAN, 1, delay=SHORT)
    traffic = offer(chain, 0.2, 5)
    chain.run(2)
    chain.back[0].down = True
    chain.run(4)
    assert traffic.loss() == 0


@pytest.mark.parametrize("seed", [1, 2])
def test_a_short_cable_outlasts_long_bursts_of_loss(seed):
    net = Feeds({"ab": WireModel(Channel(0.004, 0.125, 0, 1), 2 * MBIT, SHORT)}, seed, 0, ab=0)
    net.run(3)
    net.offer("ab", 0.5, 15)
    net.run(16)
    assert net.feeds["ab"].loss() == 0
    assert net.feeds["ab"].delay(0.99) < 0.3


def test_a_slow_cable_drains_its_own_queue_beside_a_fast_one():
    edges = {
        "ab": WireModel(CLEAN, 20 * MBIT, SHORT),
        "ac": WireModel(CLEAN, 50_000, SHORT, queue_packets=200),
    }
    net = Feeds(edges, 1, 8, ab=2, ac=0.6)
    net.run(4)
    assert net.mbit("ac", 4) > 0.3
    assert link_of(net.hosts["a"], "c").round_trip_seconds < 0.1


def test_outside_a_mesh_the_host_tells_that_a_link_is_on_the_air():
    chain = Chain(STEADY, 1)
    chain.start()
    chain.traffic().offer(200, SIZE, 5)
    chain.run(2)
    chain.cut("n0", "n1")
    chain.run(1)
    packets = chain.forward[0].packets
    chain.run(2)
    assert chain.forward[0].packets - packets < 10 * 2


@pytest.mark.slow
def test_a_radio_stays_one_when_a_full_channel_has_long_stretched_every_round_trip():
    net = Feeds(line(wifi(1)), 1, 28, ab=1, cz=1)
    for _ in range(4):
        net.run(7)
        assert all(link.path.is_radio for name in "ac" for link in net.hosts[name].node._peers.links)


@pytest.mark.slow
def test_priorities_hold_between_the_links_of_one_radio():
    net = Feeds({"ab": STEADY, "ac": STEADY}, 1, 6, {"ab": Priority.HIGH}, ab=6, ac=6)
    net.run(7)
    assert net.feeds["ab"].loss(since=5) == 0


@pytest.mark.slow
def test_a_backup_between_other_members_takes_only_the_air_that_a_camera_leaves():
    edges = {"ab": STEADY, "bz": STEADY, "bc": STEADY, "cd": wifi(3, 0.1)}
    net = Feeds(edges, 1, 9, {"az": Priority.HIGH}, az=2, cd=0)
    net.run(4)
    net.offer("cd", 3, 11)
    assert net.mbit("cd", 5) > 0.4
    assert net.feeds["az"].loss(since=5, until=net.now - 0.1) == 0
    assert net.feeds["az"].delay(0.99, since=7) < 0.1
    net.run(4)
    assert net.mbit("cd", 2) > 2


def test_a_queue_is_for_the_less_urgent_or_much_heavier_link_to_drain():
    radio, light = Radio(), RadioLoad(Priority.NORMAL, 10, 0.03, 0.0)
    radio.on_load("video", light._replace(rate=100))
    assert radio.own_queue("acks", light) == 0
    assert radio.own_queue("other video", light._replace(rate=80)) == 0.03
    assert radio.own_queue("camera", light._replace(rate=200, priority=Priority.HIGH)) == 0
    assert radio.own_queue("acks", light._replace(measured_at=FRESH_SECONDS)) == 0.03


def test_a_queue_behind_a_stalled_link_is_nobody_elses():
    radio, load = Radio(), RadioLoad(Priority.NORMAL, 10, 0.2, 1.3)
    radio.on_stall("faded", 1.0)
    assert (radio.own_queue("sound", load), radio.own_queue("faded", load)) == (0, 0.2)
    assert radio.own_queue("sound", load._replace(measured_at=1.3 + STALL_SECONDS)) == 0.2
