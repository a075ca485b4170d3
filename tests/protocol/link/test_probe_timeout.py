import math
from itertools import pairwise

import pytest

from bncd.protocol.link.probe_timeout import BEACON_MARGIN, SLOWEST_WITH_DATA, ProbeTimeout
from bncd.protocol.link.sent import SentPackets
from tests.protocol.parts import report

ANSWER, SLOT, KEEPALIVE = 0.02, 0.001, 1.0


def after_a_packet(*, answered):
    """It left at the moment 10."""
    sent = SentPackets()
    sent.record((0, 0, 10, 0, 0, None, []), True)
    if answered:
        sent.on_report(report(0), 10 + ANSWER)
        sent.settle(report(0), 0)
    return ProbeTimeout(sent)


def due(timeout, keepalive=KEEPALIVE):
    return timeout.due(ANSWER, keepalive)


def probes(timeout, count, *, with_data, slot=SLOT, keepalive=KEEPALIVE):
    """The moment of each, and whether it may be data."""
    return [
        (now := due(timeout, keepalive), timeout.expire(slot, now if with_data else 0, keepalive, now))
        for _ in range(count)
    ]


def test_a_probe_is_due_soon_after_an_answer_should_have_come():
    assert 10 + ANSWER < due(after_a_packet(answered=False)) < 10 + 2 * ANSWER


@pytest.mark.parametrize("keepalive", [1, 25, math.inf])
def test_an_idle_link_is_pinged_just_after_its_keepalive(keepalive):
    timeout = after_a_packet(answered=True)
    assert due(timeout, keepalive) == pytest.approx(10 + keepalive + BEACON_MARGIN)
    assert not timeout.expire(SLOT, 0, keepalive, 40)


@pytest.mark.parametrize(
    ("with_data", "keepalive", "slowest"), [(True, 1, SLOWEST_WITH_DATA), (False, 1, 0.5), (False, 25, 12.5)]
)
def test_probes_come_fast_through_a_burst_and_slowly_on_a_dead_link(with_data, keepalive, slowest):
    timeout = after_a_packet(answered=False)
    moments = [moment for moment, _ in probes(timeout, 130, with_data=with_data, keepalive=keepalive)]
    assert moments[9] < 10.1
    assert moments[-1] - moments[-2] == pytest.approx(slowest)


def test_probes_leave_a_slow_link_half_its_slots():
    moments = [moment for moment, _ in probes(after_a_packet(answered=False), 9, with_data=True, slot=0.1)]
    assert min(late - early for early, late in pairwise(moments)) >= 0.199


def test_most_probes_may_be_data_but_some_are_small():
    kinds = [may_be_data for _, may_be_data in probes(after_a_packet(answered=False), 20, with_data=True)]
    assert 10 < sum(kinds) < 20
