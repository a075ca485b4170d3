from collections import Counter

import pytest

from bncd.protocol.config import Priority
from bncd.protocol.link.scheduler import Scheduler


class Flow:
    """Its packets each take so long. Like a real one, it sends all that start within the time given."""

    def __init__(self, scheduler, packet_seconds, packets=10**9, priority=Priority.NORMAL):
        self.priority = self.urgency = priority
        self.label, self.packet_seconds, self.packets = object(), packet_seconds, packets
        scheduler.add(self)
        scheduler.activate(self)

    @property
    def has_work(self):
        return self.packets > 0

    def next_run(self, seconds, now):
        count = min(self.packets, int(seconds / self.packet_seconds) + 1) if self.packet_seconds else 0
        self.packets -= count
        return [b"frame"] * count, [], 0, 0, 0, count * self.packet_seconds


@pytest.fixture
def scheduler():
    scheduler = Scheduler(lambda now: None)
    scheduler.shares(0.003, 1)
    return scheduler


def serve(scheduler, seconds, at_once=0.0):
    """The time that each flow got."""
    served = Counter()
    while scheduler.active and served.total() < seconds:
        flow, run = scheduler.next_run(at_once, 0)
        served[flow] += run[-1]
    return served


@pytest.mark.parametrize("at_once", [0, 0.006])
def test_busy_flows_get_equal_time_whatever_the_size_of_their_packets(scheduler, at_once):
    flows = [Flow(scheduler, seconds) for seconds in (0.0002, 0.0011, 0.0029)]
    served = serve(scheduler, 3, at_once)
    assert [served[flow] for flow in flows] == pytest.approx([1, 1, 1], abs=0.02)


def test_a_sparse_flow_waits_for_one_turn_of_each_other_and_then_leaves_the_round(scheduler):
    busy = [Flow(scheduler, 0.001), Flow(scheduler, 0.001)]
    serve(scheduler, 1)
    sparse = Flow(scheduler, 0.001, packets=1)
    assert sparse in serve(scheduler, 0.009)
    assert set(scheduler.active) == set(busy)


def test_a_flow_that_has_work_but_sends_nothing_does_not_hold_the_link(scheduler):
    stuck, busy = Flow(scheduler, 0), Flow(scheduler, 0.001)
    assert [scheduler.next_run(0, 0)[0] for _ in range(2)] == [stuck, busy]


def test_a_removed_flow_gets_no_more_turns(scheduler):
    gone, kept = Flow(scheduler, 0.001), Flow(scheduler, 0.001)
    scheduler.remove(gone)
    assert list(serve(scheduler, 0.1)) == list(scheduler.flows.values()) == [kept]


@pytest.mark.parametrize(
    ("light_use", "usable", "shares"), [(0, 1, [1, 0.5]), (0.2, 1, [0.8, 0.5]), (0.2, 0.6, [0.4, 0.3])]
)
def test_a_flow_can_count_on_its_equal_part_or_on_what_the_others_leave(scheduler, light_use, usable, shares):
    heavy, light = Flow(scheduler, 0.001), Flow(scheduler, 0.001, packets=0)
    for _ in range(29):
        light.packets = round(100 * light_use)
        scheduler.activate(light)
        serve(scheduler, 0.1)
        scheduler.review(0.1)
    assert scheduler.shares(0.001, usable) == pytest.approx(
        dict(zip([heavy, light], shares, strict=True)), abs=0.02
    )
