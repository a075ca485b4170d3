import math
from collections import Counter
from itertools import pairwise

import pytest

from bncd.protocol.config import TunnelConfig
from bncd.protocol.flow.block import BlockProgress
from bncd.protocol.flow.redundancy import choose_policy
from bncd.protocol.flow.repair import OnePlan
from bncd.schedule.schemes import BR_BI
from tests.protocol.parts import full_block, new_context
from tests.protocol.rig import CLEAN, HARSH

PACKET_SECONDS = 0.001


def block(*lacking, born=0.0):
    progress = BlockProgress(full_block(block_size=len(lacking), born=born))
    for batch, rank in zip(progress.batches, lacking, strict=True):
        batch.confirm(batch.rank - rank)
    return progress


def planner(channel=HARSH, **settings):
    """It gives the batch of each packet of a block's plan."""
    tunnel = TunnelConfig(**settings)
    one_plan = OnePlan(new_context(), tunnel)

    def plan(progress, spare=1000):
        policy = choose_policy(
            channel, len(progress.batches), math.inf, 0.25, 1, 0.0, is_closed_loop=False, scheme=tunnel.scheme
        )
        batches, order = one_plan.plan(progress.batches, policy, spare, PACKET_SECONDS, 0.0)
        return [batches[index].index for index in order]

    return plan


def test_a_clean_link_gets_one_packet_a_rank():
    assert Counter(planner(CLEAN)(block(8, 3, 0))) == {0: 8, 1: 3}


def test_a_block_is_planned_once():
    plan, progress = planner(), block(8, 8)
    assert len(plan(progress)) > 16 / (1 - HARSH.loss)
    assert plan(progress) == []


def test_rows_that_come_after_the_plan_get_one_of_their_own():
    plan, progress = planner(CLEAN), block(8, 8)
    plan(progress)
    progress.reopen(bytes([1, 1]))
    assert plan(progress) == [1, 1]


def test_adaptive_recoding_spends_fixed_packets_by_rank_and_interleaves_them():
    order = planner(block_packets=32)(block(8, 8, 2, 0))
    counts = Counter(order)
    assert len(order) == 32
    assert counts[0] > counts[2] > counts[3] == 0
    assert sum(one == other for one, other in pairwise(order)) < 5


def test_the_baseline_spends_them_evenly_and_in_turn_even_on_a_lost_batch():
    assert planner(scheme=BR_BI, block_packets=32)(block(8, 8, 2, 0)) == [0, 1, 2, 3] * 8


@pytest.mark.parametrize(("slots_a_block", "expected"), [(24, 24), (4, 16)])
def test_on_a_busy_link_a_block_gets_its_part_of_the_time_but_at_least_its_rank(slots_a_block, expected):
    plan = planner()
    plans = [plan(block(8, 8, born=n * slots_a_block * PACKET_SECONDS), slots_a_block) for n in range(6)]
    assert len(plans[-1]) == expected
