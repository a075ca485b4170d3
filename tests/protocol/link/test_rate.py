import math
from random import Random
from statistics import mean

import pytest

from bncd.protocol.link.rate import FIRST_RATE, MOST_TARGET, NOISE, Conditions, Phase, RateController
from bncd.protocol.link.rounds import SHORTEST_ROUND, Round

MTU, ROUND_TRIP, HOP_SECONDS = 1400, 0.02, 0.25


class FluidLink:
    """One queue without a bound, which is fed at the controller's pace and within its window."""

    def __init__(self, capacity, cap=None, loss=0.0, tick=0.0, seed=1):
        self.capacity, self.loss, self.offered = capacity, loss, math.inf
        self.tick = tick  # the peer then reads only so often, and the loss comes in bursts
        self.states = set()
        self.detour = self.rebased = 0.0  # by how much the route has grown, and is thought to have
        self.now = self.queued_bytes = 0.0
        self.controller = RateController(cap, self._rebase)
        self._rng = Random(seed)

    def run(self, seconds):
        return [self._round() for _ in range(round(seconds / SHORTEST_ROUND))]

    def use(self, seconds):
        return mean(each.sent for each in self.run(seconds)) / self.capacity

    def _rebase(self, seconds):
        self.rebased += seconds

    def _round(self):
        controller, seconds, before = self.controller, SHORTEST_ROUND, self.queued_bytes
        room = controller.window(ROUND_TRIP + self.rebased + 0.1, MTU) - before + self.capacity * seconds
        sent = min(controller.pace(self.now), self.offered, max(room, MTU) / seconds)
        self.queued_bytes = max(0.0, before + (sent - self.capacity) * seconds)
        served = sent * seconds / (seconds + (self.queued_bytes - before) / self.capacity)
        wait = min(before, self.queued_bytes) / self.capacity + self.detour + self._rng.uniform(0, 0.001)
        packets = math.ceil(sent * seconds / MTU)
        arriving = self._rng.uniform(1 - 2 * self.loss, 1) if self.tick else 1 - self.loss
        wait = math.ceil(wait / self.tick) * self.tick if self.tick else wait
        latest = Round(self.now, seconds, packets, sent, served, arriving, wait - self.rebased, 0.0005)
        self.now += seconds
        conditions = Conditions(
            mtu=MTU,
            round_trip=ROUND_TRIP + wait,
            least_round_trip=ROUND_TRIP + self.rebased,
            in_flight=int(self.queued_bytes + served * (ROUND_TRIP + self.detour)),
            hop_seconds=HOP_SECONDS,
            lateness=0.0,
            loss=self.loss,
            is_backlogged=sent < self.offered,
            is_bulk=False,
            tick=self.tick,
        )
        controller.on_round(latest, conditions, self.now)
        self.states.add(controller.phase)
        return latest


def settled(*arguments, **settings):
    link = FluidLink(*arguments, **settings)
    link.run(5)
    return link


@pytest.mark.parametrize("loss", [0, 0.45])
@pytest.mark.parametrize("capacity", [FIRST_RATE / 10, FIRST_RATE, FIRST_RATE * 40])
def test_it_finds_the_rate_and_keeps_the_queue_short_whatever_the_loss(capacity, loss):
    link = settled(capacity, loss=loss)
    rounds = link.run(25)
    assert mean(each.sent for each in rounds) == pytest.approx(capacity, rel=0.05)
    assert max(each.queue for each in rounds) < NOISE + MOST_TARGET
    assert (link.controller.limit, link.rebased) == ("queue", 0)


@pytest.mark.parametrize("tick", [0.006, 0.016])
def test_bursts_of_loss_and_a_tick_neither_idle_a_full_link_nor_pass_for_a_rival(tick):
    for seed in range(10):
        link = settled(1e6, loss=0.45, tick=tick, seed=seed)
        assert link.use(20) > 0.98
        assert (Phase.COMPETING in link.states, link.rebased) == (False, 0)


@pytest.mark.parametrize("factor", [0.1, 0.5, 2, 10])
def test_it_follows_a_fall_and_a_rise(factor):
    link = settled(1e6)
    link.capacity *= factor
    link.run(4)
    assert link.use(3) == pytest.approx(1, abs=0.05)
    assert link.queued_bytes / link.capacity < NOISE + MOST_TARGET


def test_it_keeps_to_a_cap_and_moves_with_it_at_once():
    link = FluidLink(1e6, cap=2e5)
    assert {each.sent for each in link.run(5)} == {2e5}
    assert (link.controller.limit, link.controller.is_searching) == ("cap", False)
    for cap in 5e5, 1e5:
        link.controller.set_cap(cap)
        assert link.controller.rate == cap
    link.controller.set_cap(None)
    link.run(3)
    assert link.use(3) == pytest.approx(1, abs=0.05)


def test_a_cap_above_what_the_link_carries_does_not_flood_it():
    link = settled(1e6, cap=5e6)
    assert link.use(3) == pytest.approx(1, abs=0.05)
    assert link.queued_bytes / link.capacity < NOISE + MOST_TARGET


def test_a_rate_that_is_not_in_use_does_not_rise():
    link = FluidLink(100 * FIRST_RATE)
    link.offered = FIRST_RATE / 4
    link.run(20)
    controller = link.controller
    assert (controller.rate, controller.limit, controller.is_searching) == (FIRST_RATE, "none", False)


def test_a_longer_route_is_taken_for_a_queue_only_briefly():
    link = settled(1e6)
    link.detour = 0.06
    link.run(4)
    assert link.rebased == pytest.approx(link.detour, abs=0.005)
    assert link.use(5) == pytest.approx(1, abs=0.05)


def test_a_sender_that_falls_idle_beside_anothers_queue_keeps_its_rate():
    link = settled(1e6)
    while link.controller.phase is not Phase.COMPETING:
        link.detour = 0.03 if link.detour > 0.05 else 0.08
        link.run(0.1)
    link.offered, link.detour = 500, 0.03
    for _ in range(20):
        link.run(1)
        assert link.controller.rate > link.capacity / 2


def test_a_longer_route_does_not_bring_the_rate_down_to_what_little_is_sent():
    link = FluidLink(10 * FIRST_RATE)
    link.offered, link.detour = FIRST_RATE / 10, 0.06
    link.run(4)
    assert Phase.DRAINING in link.states
    assert link.controller.rate == pytest.approx(FIRST_RATE)


def test_a_sender_that_falls_idle_during_a_drain_does_not_take_that_for_the_capacity():
    link = settled(1e6)
    link.detour = 0.3
    link.run(0.2)
    link.offered = 300
    link.run(0.2)
    assert link.controller.phase is Phase.DRAINING
    assert min(link.controller.rate, link.controller.known_capacity) > link.capacity / 4


def test_one_stalled_round_does_not_cut_the_rate_but_a_second_does():
    controller = RateController(1e6, pytest.fail)
    stalled = Round(0, SHORTEST_ROUND, 36, 1e6, 1e5, 1, 0.2, 0)
    link = Conditions(MTU, 0.2, ROUND_TRIP, 100_000, HOP_SECONDS, 0, 0, is_backlogged=True, is_bulk=False)
    assert (controller.on_round(stalled, link, 1), controller.rate) == (False, 1e6)
    assert (controller.on_round(stalled, link, 2), controller.phase) == (True, Phase.DRAINING)
    assert controller.pace(2) < controller.rate == pytest.approx(1e5)


@pytest.mark.parametrize("outage", [2, 5, 20])
def test_an_outage_is_not_taken_for_a_policer(outage):
    controller = RateController(None, lambda _: None)
    conditions = Conditions(MTU, ROUND_TRIP, ROUND_TRIP, 0, HOP_SECONDS, 0.0, 0.0, False, False)
    for began in range(3):
        controller.on_round(Round(began, 1, 5, 500, 500, 1, 0, 0), conditions, began + 1)
    controller.on_round(Round(3, outage, 400, 20_000, 20_000, 0.01, 0, 0), conditions, 3 + outage)
    assert controller.rate == FIRST_RATE
