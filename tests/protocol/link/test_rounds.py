import pytest

from bncd.protocol.link.rounds import (
    FEWEST_PACKETS,
    RECENT_ROUNDS,
    SHORTEST_ROUND,
    RecentRounds,
    Round,
    RoundMeter,
    Sample,
)

SIZE = 1000


def rounds_of(count, gap=0.003, *, stretch=1, arriving=1, round_trip=0.01, start=0, queue=lambda _: 0.0):
    """Each packet is reported. They arrive `stretch` times as far apart as they left."""
    meter, rounds = RoundMeter(), []
    for n in range(count):
        totals = round(n * gap * stretch * 1e6), round(n * SIZE * arriving)
        sample = Sample(n * gap, n, n * SIZE, *[(start + each) % 2**32 for each in totals], queue(n))
        rounds.append(meter.add(sample, round_trip))
    return [each for each in rounds if each]


@pytest.mark.parametrize("start", [0, 2**32 - 5000])
def test_a_round_tells_what_was_sent_served_and_lost_even_where_the_totals_wrap(start):
    [only] = rounds_of(12, stretch=2, arriving=0.75, start=start)
    assert (only.sent, only.served, only.arriving) == pytest.approx((SIZE / 0.003, SIZE / 0.006, 0.75))
    assert only.bytes == pytest.approx(only.packets * SIZE)


@pytest.mark.parametrize(
    ("gap", "round_trip", "seconds"),
    [(0.001, 0.01, SHORTEST_ROUND), (0.001, 0.2, 0.2), (0.1, 0.01, FEWEST_PACKETS * 0.1)],
)
def test_rounds_adjoin_and_span_a_least_time_a_round_trip_and_a_few_packets(gap, round_trip, seconds):
    first, second, *_ = rounds_of(500, gap, round_trip=round_trip)
    assert (first.seconds, second.seconds) == pytest.approx((seconds, seconds), abs=0.0011)
    assert second.began == first.began + first.seconds


def test_a_growing_queue_ends_a_round_early():
    assert rounds_of(20, stretch=4)[0].seconds < SHORTEST_ROUND / 3


def test_the_queue_is_the_least_of_its_own_round_and_its_unevenness_is_jitter():
    rounds = rounds_of(100, queue=lambda n: 0.02 * (n % 2) + 0.01 * (n > 40))
    assert (rounds[0].queue, rounds[-1].queue) == (0, 0.01)
    assert rounds[-1].jitter == pytest.approx(0.02, abs=0.001)


def test_a_peer_cannot_report_the_impossible():
    assert rounds_of(50, stretch=0) == rounds_of(50, stretch=-1) == []
    assert [rounds_of(20, arriving=share)[0].arriving for share in (-1, 3)] == [0, 1]


def test_recent_rounds_are_weighed_by_time_and_may_be_only_those_under_a_queue():
    recent = RecentRounds()
    assert recent.sent == 0
    for sent, served, queue in [
        (9e9, 9e9, 1),
        *[(600, 600, 0)] * (RECENT_ROUNDS - 2),
        (600, 300, 1),
        (600, 200, 1),
    ]:
        recent.add(Round(0, 1, 10, sent, served, 1, queue, 0))
    assert recent.sent == 600
    assert recent.served() == pytest.approx(600 * RECENT_ROUNDS / (RECENT_ROUNDS - 2 + 2 + 3))
    assert recent.served(least_queue=0.5) == pytest.approx(1200 / (2 + 3))
