from itertools import pairwise

import pytest

from bncd.protocol.config import Rate
from bncd.protocol.link.pacer import CATCH_UP_SECONDS, CATCH_UP_SLOTS, Pacer

MTU = 1000


def pacer_at(cap, share=1.0):
    pacer = Pacer(0)
    pacer.set_rate(share * cap.bytes_per_second(MTU), cap, MTU)
    return pacer


def test_a_packet_costs_its_bytes_or_under_a_rate_in_packets_a_whole_slot():
    by_bytes, by_packets = pacer_at(Rate(1e6)), pacer_at(Rate(1000, "packets"))
    assert (by_bytes.slot, by_bytes.cost(100)) == pytest.approx((0.001, 0.0001))
    assert (by_packets.slot, by_packets.cost(100)) == pytest.approx((0.001, 0.001))


def test_under_its_cap_a_link_keeps_to_the_rate_and_small_packets_still_to_a_cap_in_packets():
    by_bytes, by_packets = pacer_at(Rate(1e6), 0.5), pacer_at(Rate(1000, "packets"), 0.5)
    assert (by_bytes.slot, by_bytes.cost(100)) == pytest.approx((0.002, 0.0002))
    assert (by_packets.slot, by_packets.cost(100)) == pytest.approx((0.002, 0.0011))


def test_an_early_wake_up_waits_and_idle_time_earns_no_burst():
    pacer = pacer_at(Rate(1e6))
    pacer.sleep(1.0, is_backlogged=False)
    assert (pacer.wake(0.5), pacer.wake(5)) == (1.0, 5)


@pytest.mark.parametrize(("rate", "most"), [(1e6, CATCH_UP_SECONDS), (1e8, CATCH_UP_SLOTS * MTU / 1e8)])
def test_a_late_wake_up_is_made_up_only_so_far(rate, most):
    pacer = pacer_at(Rate(rate))
    pacer.sleep(1.0, is_backlogged=True)
    assert pacer.wake(1 + most / 2) == 1.0
    assert pacer.wake(2) == pytest.approx(2 - most)


def exact_pacer():
    pacer = Pacer(0)
    pacer.set_rate(1e6, None, MTU, "exact")
    return pacer


def test_exact_pacing_gives_a_small_packet_a_whole_slot_and_makes_up_half_of_one_at_most():
    pacer = exact_pacer()
    assert pacer.cost(100) == pacer.cost(MTU) == pytest.approx(0.001)
    pacer.sleep(1.0, is_backlogged=True)
    assert pacer.wake(1.0004) == 1.0
    assert pacer.wake(1.003) == pytest.approx(1.0025)


def test_exact_pacing_keeps_to_a_cap_in_packets_when_the_mtu_turns_out_smaller():
    pacer = Pacer(0)
    pacer.set_rate(1000 * MTU, Rate(1000, "packets"), MTU // 2, "exact")
    assert pacer.slot == pytest.approx(0.001)


def test_exact_pacing_keeps_its_rate_under_steady_work_and_its_distance_after_a_slow_round():
    pacer, departures = exact_pacer(), []
    for work in [0.0007] * 300 + [0.0016] + [0.0007] * 3:
        now = max([pacer.free_at, *departures[-1:]])
        pacer.sleep(pacer.wake(now) + pacer.slot, is_backlogged=True)
        departures.append(now + work)
        pacer.note_departure(now, departures[-1])
    gaps = [later - earlier for earlier, later in pairwise(departures)]
    assert gaps[200:299] == pytest.approx([0.001] * 99)
    assert min(gaps) >= 0.00049


def wake_late(pacer, lateness, since, until):
    for tenth in range(since * 10, until * 10):
        pacer.sleep(tenth / 10, is_backlogged=True)
        pacer.wake(tenth / 10 + lateness)
        pacer.review(0.1)


def test_a_host_that_misses_half_its_slots_says_so_and_recovers():
    pacer = pacer_at(Rate(1e6))
    wake_late(pacer, 0.05 + CATCH_UP_SECONDS, 0, 5)
    assert pacer.punctuality == pytest.approx(0.5, abs=0.01)
    wake_late(pacer, 0.001, 5, 10)
    assert pacer.punctuality > 0.99


def test_one_long_stall_counts_as_one_bad_interval():
    pacer = pacer_at(Rate(1e6))
    pacer.sleep(0, is_backlogged=True)
    pacer.wake(60)
    pacer.review(60)
    assert 0.8 < pacer.punctuality < 1
