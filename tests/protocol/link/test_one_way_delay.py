import pytest

from bncd.protocol.link.one_way_delay import OneWayDelay

DELAY, WRAP = 0.02, 2**32 / 1e6


def measure(delay, sent_at, queue, offset):
    arrived_us = int((sent_at + DELAY + queue + offset) * 1e6) % 2**32
    return delay.queue(arrived_us, sent_at, 2 * DELAY + queue)


@pytest.mark.parametrize("start", [0, WRAP - 2, 1e7])
@pytest.mark.parametrize("offset", [0, 1000, -2, WRAP - 2, WRAP / 2 - DELAY - 0.01])
def test_the_queue_shows_whatever_the_offset_of_the_clocks_and_across_their_wrap(start, offset):
    delay, queues = OneWayDelay(), [0, 0.03, 0.005, 0.3, 0]
    measured = [measure(delay, start + second, queue, offset) for second, queue in enumerate(queues)]
    assert measured == pytest.approx(queues, abs=1e-5)
    assert (delay.base.value - offset + WRAP / 2) % WRAP - WRAP / 2 == pytest.approx(DELAY, abs=1e-5)


def test_a_queue_that_the_first_packet_met_is_unlearnt():
    delay = OneWayDelay()
    measured = [measure(delay, second, queue, 7) for second, queue in enumerate([0.05, 0, 0.05])]
    assert measured == pytest.approx([0, 0, 0.05], abs=1e-5)


@pytest.mark.parametrize("drift", [1e-4, -1e-4])
def test_clocks_that_drift_apart_do_not_add_up_to_a_queue(drift):
    delay = OneWayDelay()
    assert max(measure(delay, second, 0, drift * second) for second in range(600)) < 0.004


@pytest.mark.parametrize("jump", [5, -5])
def test_a_clock_that_jumps_is_not_a_queue(jump):
    delay = OneWayDelay()
    measure(delay, 10, 0, 0)
    assert (measure(delay, 11, 0, jump), measure(delay, 12, 0.03, jump)) == pytest.approx((0, 0.03), abs=1e-5)
