"""The ways of the virtual network, with packets put on them by hand."""

from dataclasses import replace

import pytest

from bncd.channel import Channel
from bncd.lab.chain import Chain
from bncd.lab.wire import WireModel

MODEL = WireModel(Channel.independent(0), rate=1000, delay=0, queue_packets=3)


class Line(Chain):
    """No node is started. A packet takes a second."""

    def __init__(self, model=MODEL, **options):
        super().__init__(model, hops=3, **options)
        self.arrivals = []

    def put(self, way, labels):
        for label in labels:
            way.carry(label.encode(), 999, self.now, lambda *arrival: self.arrivals.append(arrival))

    def heard(self):
        self.run(100)
        return [(moment, label.decode()) for moment, label in sorted(self.arrivals)]


def test_the_way_back_can_differ():
    line = Line(back=replace(MODEL, rate=250))
    line.put(line.forward[0], "f")
    line.put(line.back[0], "b")
    assert line.heard() == [(1, "f"), (4, "b")]


def test_overflows_are_counted_across_a_change():
    line = Line()
    way = line.forward[0]
    line.put(way, "abcdef")
    way.change(queue_packets=0)
    line.put(way, "gh")
    assert (way.packets, way.overflows, way.model.queue_packets) == (8, 3, 0)


def test_stations_on_shared_air_take_turns_a_packet_each():
    line = Line()
    line.share_air()
    line.put(line.forward[0], "abc")
    line.put(line.back[0], "x")
    line.put(line.forward[2], "12")
    assert line.heard() == list(enumerate("ax1b2c", 1))


def test_a_relay_has_one_queue_for_both_its_links():
    line = Line()
    line.share_air()
    line.put(line.forward[1], "abc")
    line.put(line.back[0], "xyz")
    assert line.heard() == list(enumerate("abcx", 1))
    assert (line.forward[1].overflows, line.back[0].overflows) == (0, 2)


def test_only_the_named_hosts_share():
    line = Line()
    line.share_air("n0", "n1")
    for way, label in zip([line.forward[0], line.back[0], line.forward[1]], "abc", strict=True):
        line.put(way, label)
    assert line.heard() == [(1, "a"), (1, "c"), (2, "b")]


def test_idle_air_is_not_saved_up():
    line = Line()
    line.share_air()
    line.put(line.forward[0], "a")
    line.run(10)
    line.put(line.forward[1], "bc")
    assert line.heard() == [(1, "a"), (11, "b"), (12, "c")]


@pytest.mark.parametrize(("loss_first", "moment"), [(False, 4.5), (True, 1.5)])
def test_a_slow_station_holds_the_air_even_with_packets_that_are_lost(loss_first, moment):
    line = Line(replace(MODEL, access=0.5))
    line.share_air()
    line.forward[0].change(channel=Channel.independent(1), rate=400, loss_first=loss_first)
    line.put(line.forward[0], "a")
    line.put(line.forward[1], "b")
    assert line.heard() == [(moment, "b")]


def test_nodes_carry_a_call_and_a_video_over_shared_air():
    chain = Chain(WireModel(Channel.independent(0), 1e6, 0.002, access=0.0001), hops=2)
    chain.share_air()
    chain.start()
    chain.run(0.5)
    call, video = chain.traffic(), chain.traffic()
    call.offer_voice(2, pauses=False)
    video.offer_video(50_000, 2)
    chain.run(4)
    assert [moment for moment, _ in call.sent] == pytest.approx([0.5 + n / 50 for n in range(100)])
    assert len({moment for moment, _ in video.sent}) == 60
    assert call.loss() == video.loss() == 0
