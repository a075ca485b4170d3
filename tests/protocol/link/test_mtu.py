import math
from random import Random

import pytest

from bncd.protocol.link.mtu import RECHECK_INTERVAL, SAFE_MTU, MtuSearch

CEILING, ROUND_TRIP, SLOT = 1500, 0.02, 0.001


def probe(search, real_mtu, loss=0.0, until=math.inf):
    """Answer the probes until the search rests. Returns when that was, and their sizes."""
    rng, sizes, largest, now = Random(1), [], 100, 0
    while search.due < until:
        now = search.due
        if size := search.next_probe(now, ROUND_TRIP, SLOT):
            sizes.append(size)
            if size <= real_mtu and rng.random() >= loss:
                largest = max(largest, size)
        if rng.random() >= loss:
            search.on_report(largest, now)
    return now, sizes


def doubting():
    search = MtuSearch(CEILING)
    search.doubt(CEILING, 0, ROUND_TRIP)
    return search


def test_a_packet_that_is_confirmed_in_the_ordinary_way_costs_no_probe():
    search = doubting()
    search.on_report(CEILING, ROUND_TRIP)
    assert probe(search, CEILING)[1] == []
    assert search.mtu == search.confirmed == CEILING


def test_loss_is_not_taken_for_a_small_mtu():
    search = doubting()
    assert set(probe(search, CEILING, loss=0.6)[1]) == {CEILING}
    assert search.mtu == CEILING


@pytest.mark.parametrize("loss", [0, 0.45])
@pytest.mark.parametrize("real_mtu", [SAFE_MTU, 577, 1280, 1499])
def test_the_search_finds_the_mtu_to_the_byte_within_seconds(real_mtu, loss):
    search = doubting()
    ended_at, sizes = probe(search, real_mtu, loss)
    assert (search.mtu, max(sizes)) == (real_mtu, CEILING)
    assert ended_at < 8


def test_an_outage_is_not_taken_for_a_small_mtu():
    search = doubting()
    search.on_report(100, 0)
    assert len(probe(search, CEILING, loss=1, until=60)[1]) < 5
    assert search.mtu == CEILING


def test_a_smaller_mtu_is_checked_again_now_and_then():
    search = doubting()
    ended_at, _ = probe(search, 1000)
    search.on_report(1000, ended_at + 1)
    assert search.due == math.inf
    search.on_report(1000, ended_at + RECHECK_INTERVAL)
    probe(search, CEILING)
    assert search.mtu == CEILING


def test_a_packet_that_is_still_in_a_slow_links_queue_is_not_checked():
    search = MtuSearch(CEILING)
    search.on_report(100, 0.5, sent_at=0.4)
    search.doubt(CEILING, 1.0, ROUND_TRIP)
    search.on_report(100, 2.0, sent_at=0.9)
    assert search.next_probe(2.0, ROUND_TRIP, 0.001) is None
    search.on_report(100, 3.0, sent_at=1.1)
    assert search.next_probe(3.0, ROUND_TRIP, 0.001) == CEILING
