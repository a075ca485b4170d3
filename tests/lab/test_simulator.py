import tracemalloc

import numpy as np
import pytest

from bncd import Channel, MarkovChannel, expected_rank, simulate
from bncd.lab.senders import StreamSender
from bncd.lab.simulator import SCHEMES
from tests.channel.links import HARSH

CLEAN = Channel.independent(0)
SMALL = {"batch_size": 8, "block_size": 8, "blocks": 5000}

# Loss, burst, M and L; the paper's AR-IBI; then AR-IBI, BR-BI and AR-SI from an independent simulation.
AT_HOP_4 = [
    (0.35, 2, 4, 4, 0.4426, 0.4400, 0.4009, 0.4543),
    (0.35, 2, 4, 8, 0.4637, 0.4600, 0.4060, 0.4673),
    (0.35, 2, 8, 4, 0.4970, 0.4965, 0.4721, 0.5054),
    (0.35, 2, 8, 8, 0.5109, 0.5101, 0.4764, 0.5146),
    (0.45, 2.5, 4, 4, 0.3336, 0.3300, 0.2894, 0.3509),
    (0.45, 2.5, 4, 8, 0.3613, 0.3566, 0.2992, 0.3670),
    (0.45, 2.5, 8, 4, 0.3876, 0.3866, 0.3627, 0.3993),
    (0.45, 2.5, 8, 8, 0.4065, 0.4045, 0.3706, 0.4111),
    (0.55, 900 / 299, 4, 4, 0.2433, 0.2394, 0.1949, 0.2617),
    (0.55, 900 / 299, 4, 8, 0.2716, 0.2662, 0.2043, 0.2785),
    (0.55, 900 / 299, 8, 4, 0.2919, 0.2899, 0.2647, 0.3034),
    (0.55, 900 / 299, 8, 8, 0.3113, 0.3082, 0.2728, 0.3154),
]


@pytest.mark.parametrize("row", AT_HOP_4, ids=lambda row: f"{row[0]}-M{row[2]}-L{row[3]}")
@pytest.mark.many_cases
def test_the_papers_throughput_table(row):
    loss, burst, batch_size, block_size, paper, *independent = row
    channels = [Channel.from_burst(loss, burst, 0.1, 0.8)] * 4
    sizes = {
        "batch_size": batch_size,
        "block_size": block_size,
        "blocks": 800_000 // (batch_size * block_size),
    }
    ours = [simulate(channels, scheme, **sizes).throughput[3] for scheme in ("ar-ibi", "br-bi", "ar-si")]
    assert ours[0] == pytest.approx(paper, abs=0.008)
    assert ours == pytest.approx(independent, abs=0.003)


@pytest.mark.parametrize(
    ("batch_size", "block_size", "baseline", "adaptive"),
    [
        (8, 8, 0.356, 0.381),
        (16, 8, 0.412, 0.429),
        (32, 8, 0.452, 0.464),
        (32, 16, 0.459, 0.475),
        (64, 16, 0.486, 0.497),
    ],
)
@pytest.mark.many_cases
def test_size_matters_more_than_scheme(batch_size, block_size, baseline, adaptive):
    sizes = {
        "batch_size": batch_size,
        "block_size": block_size,
        "blocks": 1_000_000 // (batch_size * block_size),
    }
    ours = [simulate([HARSH] * 4, scheme, **sizes).throughput[3] for scheme in ("br-bi", "ar-ibi")]
    assert ours == pytest.approx([baseline, adaptive], abs=0.003)


def test_forwarding_compounds_each_links_loss():
    result = simulate([Channel.independent(loss) for loss in (0.1, 0.5, 0)], "forward", **SMALL)
    assert result.throughput == pytest.approx([0.9, 0.45, 0.45], abs=0.003)
    assert result.variance == pytest.approx([0.09 / 64, 0.2475 / 64, 0.2475 / 64], rel=0.06)
    assert (result.buffer, result.delay) == (0, 0)


def test_each_node_has_its_own_scheme():
    mixed = simulate([HARSH] * 4, ["br-bi", "br-bi", "ar-ibi", "forward"], **SMALL).throughput
    baseline, adaptive = (simulate([HARSH] * 4, scheme, **SMALL).throughput for scheme in ("br-bi", "ar-ibi"))
    assert mixed[:2] == baseline[:2]
    assert baseline[2] < mixed[2] < adaptive[2]
    assert mixed[3] < baseline[3]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("packets", "throughput"), [(12, 1), (7, 1), (17, 12 / 17)])
def test_a_clean_chain_carries_all_that_fits(scheme, packets, throughput):
    result = simulate([CLEAN] * 3, scheme, batch_size=4, block_size=3, block_packets=packets, blocks=50)
    assert result.throughput == pytest.approx([throughput] * 3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_nothing_crosses_a_dead_link(scheme):
    assert simulate([CLEAN, Channel.independent(1), CLEAN], scheme, blocks=3).throughput == [1, 0, 0]


def test_exact_ranks_follow_the_field():
    result = simulate([CLEAN], batch_size=2, block_size=1, blocks=200_000, exact=True)
    assert result.throughput[0] == pytest.approx(expected_rank(2, [0, 1], CLEAN, exact=True) / 2, abs=0.0003)
    assert simulate([CLEAN], "forward", blocks=500, exact=True).throughput == [1]


def test_a_chain_of_more_states_behaves_like_its_two_state_equal():
    split_bad_state = MarkovChannel([[0.9, 0.05, 0.05], [0.1, 0.6, 0.3], [0.1, 0.3, 0.6]], [0.1, 0.8, 0.8])
    ours, theirs = (simulate([channel] * 3, **SMALL).throughput for channel in (split_bad_state, HARSH))
    assert ours == pytest.approx(theirs, abs=0.006)


def test_the_seed_decides_the_result():
    first, again, other = (simulate([HARSH] * 2, "ar-si", blocks=200, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_streams_need_more_buffer_and_delay_than_blocks():
    blocks, streams = (simulate([HARSH] * 3, scheme, **SMALL) for scheme in ("ar-ibi", "ar-si"))
    assert (blocks.buffer, blocks.delay) == (8, 64)
    assert streams.buffer > 8
    assert streams.delay > 64


def test_a_long_batch_runs_on_into_the_next_block():
    sender = StreamSender(lambda ranks: np.array([[0, 0, 0, 1]]), 2, np.random.default_rng(0))
    sender.send(np.array([[3, 1]]))
    assert (sender.buffer, sender.delay) == (2, 5)  # slots 0, 2 and 4
    sender.send(np.array([[3, 1]]))
    assert (sender.buffer, sender.delay) == (3, 6)  # ready at 4, and then slots 5, 7 and 9


def test_memory_does_not_grow_with_the_blocks():
    def peak(blocks):
        done = []
        tracemalloc.start()
        try:
            simulate([HARSH] * 2, batch_size=4, block_size=4, blocks=blocks, progress=done.append)
            assert sum(done) == blocks
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100_000) < 1.2 * peak(10_000)
