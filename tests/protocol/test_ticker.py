import pytest

from bncd.protocol.ticker import CLEAN_TICK, LONGEST_TICK, SHORTEST_TICK, TICK_PACKETS, Load, Ticker

IDLE = Load(packets=0, hop_seconds=1.0, loss=0.0, is_full=False)


def tick(per_second, **load):
    ticker = Ticker()
    ticker.review(IDLE, 0)
    ticker.review(IDLE._replace(packets=per_second, **load), 1)
    return ticker.tick


def test_light_traffic_is_served_at_once():
    assert tick(100) == tick(100, loss=0.1) == 0


def test_a_clean_link_gains_a_bounded_delay():
    assert tick(1000) == tick(5000) == CLEAN_TICK


def test_the_tick_grows_with_the_loss_up_to_a_ceiling():
    assert tick(5000, loss=0.003) < 1.2 * CLEAN_TICK < tick(5000, loss=0.03) < LONGEST_TICK
    assert tick(5000, loss=0.1) == tick(5000, loss=0.5) == LONGEST_TICK


def test_a_full_link_gets_shorter_bursts():
    assert tick(5000, loss=0.1, is_full=True) < tick(5000, loss=0.1)


def test_a_short_latency_shortens_the_tick_down_to_a_floor():
    assert SHORTEST_TICK == tick(5000, hop_seconds=0.01) < tick(5000, hop_seconds=0.06) < tick(5000)


def test_heavy_traffic_shortens_the_tick_so_that_the_socket_holds_it():
    assert tick(150_000) * 150_000 == pytest.approx(TICK_PACKETS)


def test_one_burst_is_not_heavy_traffic_and_ticks_end_with_the_traffic():
    ticker, ticks = Ticker(), []
    ticker.review(IDLE, 0)
    for packets in 100, 3000, 3000:
        ticker.review(IDLE._replace(packets=packets), ticker.review_at)
        ticks.append(ticker.tick > 0)
    assert ticks == [False, True, False]
