import math
from collections import deque
from random import Random

import pytest

from bncd.protocol.link.policer import BELIEVE, SUSPECT, PolicerDetector, fit_limit
from bncd.protocol.link.rounds import SHORTEST_ROUND, Round

LIMIT, SIZE = 1e6, 1000


class PolicedLink:
    """It drops what is over its limit, and then loses a share of the rest."""

    def __init__(self, limit, loss):
        self.limit, self.loss, self.now = limit, loss, 0.0
        self.detector, self._rng = PolicerDetector(), Random(1)

    def carry(self, sent):
        packets, chance = round(sent * SHORTEST_ROUND / SIZE), (1 - self.loss) * min(1, self.limit / sent)
        arriving = sum(self._rng.random() < chance for _ in range(packets)) / packets
        self.now += SHORTEST_ROUND
        return Round(self.now - SHORTEST_ROUND, SHORTEST_ROUND, packets, sent, sent, arriving, 0, 0)

    def run_at_cap(self, cap, seconds):
        """The limit after each round."""
        limits = []
        for _ in range(round(seconds / SHORTEST_ROUND)):
            latest = self.carry(min(cap, self.detector.ceiling(self.now)))
            self.detector.on_round(latest, cap, self.now, is_cap=True, is_backlogged=True)
            limits.append(self.detector.limit)
        return limits

    def ramp(self):
        return deque(self.carry(LIMIT / 2 * 1.03**step) for step in range(60))


@pytest.mark.parametrize("loss", [0, 0.3])
def test_a_fit_tells_the_limit_from_the_loss_of_the_link_itself(loss):
    fit = fit_limit(PolicedLink(LIMIT, loss).ramp())
    assert fit.evidence > SUSPECT
    assert (fit.limit, fit.surviving) == pytest.approx((LIMIT, 1 - loss), rel=0.15)


@pytest.mark.parametrize("loss", [0, 0.45])
def test_loss_that_is_the_same_at_every_rate_is_no_evidence(loss):
    assert fit_limit(PolicedLink(math.inf, loss).ramp()).evidence < BELIEVE


def test_one_steady_rate_is_no_evidence():
    link = PolicedLink(LIMIT, 0)
    assert fit_limit(deque(link.carry(2 * LIMIT) for _ in range(60))).limit == math.inf


def test_a_rising_rate_meets_the_limit_and_is_held_near_it():
    link = PolicedLink(LIMIT, 0)
    for latest in link.ramp():
        link.detector.on_round(latest, latest.sent, latest.began, is_cap=False, is_backlogged=True)
        if link.detector.limit < math.inf:
            break
    assert LIMIT < latest.sent < 2 * LIMIT
    assert link.detector.limit == pytest.approx(LIMIT, rel=0.35)


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_limit_under_the_cap_is_found_and_is_forgotten_once_it_is_lifted(loss):
    link = PolicedLink(LIMIT, loss)
    link.run_at_cap(2 * LIMIT, 15)
    assert (link.detector.limit, link.detector.surviving) == pytest.approx((LIMIT, 1 - loss), rel=0.15)
    link.limit = math.inf
    link.run_at_cap(2 * LIMIT, 15)
    assert (link.detector.limit, link.detector.surviving) == (math.inf, None)


def test_a_clean_link_is_never_tested_and_a_lossy_one_only_once():
    assert min(PolicedLink(math.inf, 0).run_at_cap(LIMIT, 10)) == math.inf
    lossy = PolicedLink(math.inf, 0.6)
    assert LIMIT / 2 < min(lossy.run_at_cap(LIMIT, 5)) < LIMIT
    assert min(lossy.run_at_cap(LIMIT, 30)) == math.inf


def test_a_link_whose_loss_comes_and_goes_is_not_slowed_for_a_test():
    link, limits = PolicedLink(math.inf, 0), []
    for link.loss in [0.2, 0.7] * 20:
        limits += link.run_at_cap(LIMIT, 0.25)
    assert min(limits) == math.inf


def test_loss_that_sets_in_as_the_traffic_reaches_a_cap_never_halves_the_rate():
    link = PolicedLink(math.inf, 0.1)
    for _ in range(20):
        link.detector.on_round(link.carry(LIMIT / 2), LIMIT, link.now, is_cap=True, is_backlogged=False)
    link.loss = 0.6
    assert min(link.run_at_cap(LIMIT, 5)) > 0.8 * LIMIT


def test_a_limit_under_a_slow_cap_is_given_the_swings_that_it_needs_to_show():
    link = PolicedLink(LIMIT / 2, 0)
    link.run_at_cap(LIMIT, 15)
    assert link.detector.limit == pytest.approx(LIMIT / 2, rel=0.15)


def test_the_repair_that_bursts_of_loss_draw_from_light_traffic_is_not_taken_for_a_limit():
    detector, now = PolicerDetector(), 0.0
    quiet, spurt, dense = (0.2, 8, 5e3, 0.9), (0.15, 20, 50e3, 0.2), (0.01, 20, LIMIT, 0.2)
    for seconds, packets, sent, arriving in ([quiet] * 24 + [spurt] * 7 + [dense]) * 10:
        latest = Round(now, seconds, packets, sent, sent, arriving, 0, 0)
        now += seconds
        detector.on_round(latest, LIMIT, now, is_cap=False, is_backlogged=False)
        assert detector.limit == math.inf
