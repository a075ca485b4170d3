from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol.config import MAX_HOPS, MAX_LATENCY, MIN_LATENCY
from bncd.protocol.latency import divide_latency


@given(st.floats(MIN_LATENCY, MAX_LATENCY), st.floats(0, 60), st.integers(1, MAX_HOPS), st.booleans())
def test_every_part_gets_some_time_and_none_more_than_the_latency(latency, delay, hops, open_loop):
    budget = divide_latency(latency, delay, hops, open_loop=open_loop)
    assert all(0 < seconds <= latency for seconds in budget)
    assert budget.linger < budget.source_wait <= budget.split_wait


def test_the_hops_share_what_the_links_delay_leaves():
    assert divide_latency(1, 0.2, 4).hop == 0.2
    assert divide_latency(1, 5, 4).hop > 0.05  # or nothing would be repaired on a path that is too long


def test_without_top_ups_time_moves_from_the_sources_queue_to_its_blocks():
    closed, opened = (divide_latency(1, 0.02, 4, open_loop=open_loop) for open_loop in (False, True))
    assert opened.source_wait < closed.source_wait
    assert opened.block_fill > 2 * closed.block_fill
    assert opened.source_wait + opened.block_fill + opened.repair_wait < 1
