import math
import random
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.channel import Channel
from bncd.schedule import allocate, plan_ar_ibi, plan_br_bi
from tests.channel.links import ALTERNATING, HARSH, any_channel
from tests.schedule import reference


@pytest.mark.parametrize("channel", [HARSH, ALTERNATING, Channel(0.05, 0.1)], ids=str)
@pytest.mark.parametrize("seed", range(10))
def test_a_plan_matches_the_paper(channel, seed):
    draw = random.Random(seed)
    ranks = [draw.randint(0, 8) for _ in range(draw.randint(2, 5))]
    sent = [draw.randint(0, 5) * (seed % 2) for _ in ranks]
    packets, iterations = draw.randint(8, 28), 1 + seed % 3

    plan = plan_ar_ibi(ranks, packets, channel, sent=sent, iterations=iterations)

    expected_rank, sequence = reference.plan(ranks, packets, channel, sent, iterations)
    assert plan.expected_rank == pytest.approx(expected_rank, abs=1e-9)
    assert plan.sequence == sequence


@pytest.mark.parametrize("channel", [HARSH, ALTERNATING], ids=str)
@pytest.mark.parametrize("depth", [1, 2.5, 3])
def test_no_allocation_beats_the_greedy_one(channel, depth):
    ranks, packets = [5, 3, 1], 14
    worth = [
        [reference.expected_rank(rank, channel, [depth] * t) for t in range(packets + 1)] for rank in ranks
    ]

    def total(counts):
        return sum(row[count] for row, count in zip(worth, counts, strict=True))

    every = [counts for counts in product(range(packets + 1), repeat=3) if sum(counts) == packets]
    assert total(allocate(ranks, packets, channel, depth)) == pytest.approx(max(map(total, every)))


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 64), st.integers(0, 1000)), min_size=1, max_size=64),
    st.integers(0, 600),
    any_channel,
)
def test_any_channel_gives_a_whole_plan(batches, packets, channel):
    ranks, sent = zip(*batches, strict=True)
    plan = plan_ar_ibi(ranks, packets, channel, sent=sent, tune=False)
    assert len(plan.sequence) == packets
    assert plan.counts == [plan.sequence.count(batch) for batch in range(len(ranks))]
    assert -1e-9 <= plan.expected_rank <= sum(ranks) / len(ranks) + 1e-9
    assert not any(ranks) or all(rank or not count for rank, count in zip(ranks, plan.counts, strict=True))


def test_a_link_thought_lossless_still_spreads_the_spare_packets():
    assert plan_ar_ibi([8, 8, 8, 8], 48, Channel.independent(0)).counts == [12] * 4
    assert plan_ar_ibi([8, 4, 2, 0], 17, Channel.independent(0)).counts == [9, 5, 3, 0]


def test_ties_go_to_the_batch_with_the_fewest_packets():
    assert plan_ar_ibi([8, 8, 8], 6, HARSH).counts == [2, 2, 2]
    assert plan_ar_ibi([8, 8, 8], 6, HARSH, sent=[3, 0, 0]).counts == [0, 3, 3]
    assert plan_ar_ibi([8, 2, 5], 9, Channel.independent(1)).counts == [3, 3, 3]
    assert plan_ar_ibi([0, 0], 6, HARSH).counts == [3, 3]


def test_packets_on_their_way_count_but_are_not_planned():
    plan = plan_ar_ibi([4, 4], 5, Channel.independent(0.1), sent=[1000, 0])
    assert plan.counts == [0, 5]
    assert plan.expected_rank == pytest.approx((4 + 4.5 - 0.9**5) / 2)


def test_one_iteration_from_depth_l_is_nearly_as_good_as_two_with_tuning():
    draw = random.Random(0)
    blocks = [[draw.randint(2, 7) for _ in range(8)] for _ in range(300)]

    def throughput(**options):
        return (
            sum(plan_ar_ibi(ranks, 64, HARSH, **options).expected_rank for ranks in blocks) / len(blocks) / 8
        )

    once = throughput(iterations=1, tune=False)
    assert 0 <= throughput(iterations=2, tune=False) - once < 0.001
    assert 0 < throughput(iterations=1, tune=True) - once < 0.001


def test_the_baseline_takes_turns():
    sequence, counts, expected_rank = plan_br_bi([4, 0, 2], 8)
    assert (sequence, counts) == ([0, 1, 2, 0, 1, 2, 0, 1], [3, 3, 2])
    assert math.isnan(expected_rank)


@pytest.mark.parametrize(
    "change",
    [{"ranks": []}, {"ranks": [256]}, {"ranks": [-1]}, {"packets": -1}, {"sent": [1, 2]}, {"iterations": 0}],
    ids=str,
)
def test_impossible_blocks_are_refused(change):
    with pytest.raises(ValueError, match="must be from"):
        plan_ar_ibi(**{"ranks": [4], "packets": 8, "channel": HARSH} | change)
