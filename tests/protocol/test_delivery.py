"""What an application sees of a tunnel."""

from statistics import mean, median

import pytest

from bncd.channel import Channel
from bncd.lab.chain import TUNNEL, Traffic
from bncd.protocol.config import MAX_MESSAGE_BYTES
from bncd.schedule.schemes import AR_IBI, BR_BI
from tests.protocol.rig import CLEAN, HARSH, MILD, assert_intact, carried, change_tunnel, offer, started, use

ONE_WAY = {"feedback": False, "channel": HARSH}
PAPER = {"batch_size": 8, "block_size": 8, "block_packets": 64, "latency": 6}


@pytest.mark.parametrize(
    ("channel", "timed", "load"),
    [(HARSH, False, 0.44), (HARSH, True, 0.44), (MILD, False, 0.77)],
)
@pytest.mark.slow
def test_most_of_the_capacity_crosses_four_lossy_hops(channel, timed, load):
    traffic = carried(started(channel, 4, timed=timed, latency=2), load, 8)
    assert traffic.loss(since=2.5) == 0  # by then the links are known


@pytest.mark.slow
def test_most_of_the_capacity_crosses_four_hops_that_lose_most_packets():
    """In about one run of seven, some of the backlog from before the links were known expires."""
    chains = (started(Channel.independent(0.7), 4, latency=2, seed=seed) for seed in range(1, 8))
    assert median(carried(chain, 0.22, 8).loss(since=2.5) for chain in chains) == 0


def test_a_clean_path_adds_next_to_no_delay_or_traffic():
    chain = started(CLEAN, 4)
    traffic = offer(chain, 0.8, 5)
    chain.run(3)
    assert max(use(chain, chain.forward, 2)) < 0.89
    path_delay = 4 * (0.005 + 1500 / chain.forward[0].model.rate)
    assert traffic.delay(0.99, since=3.5) < path_delay + 0.01


@pytest.mark.slow
def test_a_path_with_no_way_back_lives_on_the_assumed_channel():
    chain = started(HARSH, 4, link=ONE_WAY, latency=8)
    assert carried(chain, 0.35, 12).loss() < 0.005
    assert sum(way.packets for way in chain.back) == 0


@pytest.mark.parametrize(("delay", "load"), [(0.1, 0.35), (0.15, 0.3)])
@pytest.mark.slow
def test_long_links_carry_more_in_the_first_plan(delay, load):
    """About one run in eight loses a block, so the bound is on several together."""
    chains = [started(HARSH, 3, delay=delay, latency=2, seed=seed) for seed in (1, 2, 3)]
    for chain in chains:
        chain.run(1.5)  # a handshake takes two round trips, and more where a burst takes its messages
    assert mean(carried(chain, load, 8).loss(since=3) for chain in chains) < 0.005


@pytest.mark.slow
def test_one_link_with_no_way_back_among_links_with_one():
    chain = started(HARSH, 3, link={"channel": HARSH}, latency=4)
    chain.run(1)
    chain.back[1].down = True
    assert carried(chain, 0.25, 10).loss(since=4) < 0.01


@pytest.mark.slow
def test_replies_cross_too():
    assert carried(started(HARSH, 3), 0.3, 5, echo=True).loss() == 0


@pytest.mark.parametrize("link", [{}, ONE_WAY])
@pytest.mark.slow
def test_sparse_messages_leave_at_once_and_cost_little(link):
    chain = started(HARSH, 4, rate=2_500_000, link=link)
    traffic = chain.traffic()
    traffic.offer(5, 60, 30)
    assert max(use(chain, chain.forward + chain.back, 30)) < (0.02 if link else 0.005)
    chain.run(1)
    assert traffic.loss() < 0.01
    assert traffic.delay(0.5) < 0.15


@pytest.mark.slow
def test_an_idle_tunnel_is_nearly_silent():
    """The bursts of loss make one run stray by a fifth, so the bound is on several together."""
    rates = []
    for seed in range(1, 7):
        chain = started(HARSH, seed=seed)
        carried(chain, 0.3, 1)
        before = sum(way.packets for way in chain.ways.values())
        chain.run(20)
        rates.append((sum(way.packets for way in chain.ways.values()) - before) / len(chain.ways) / 20)
    assert mean(rates) < 12


def test_messages_of_every_size_cross_whole():
    chain = started(MILD, latency=3)
    traffic = chain.traffic()
    for size in (8, 1385, 1386, 1387, 3000, MAX_MESSAGE_BYTES, 9):
        traffic.send(size)
    traffic.send(MAX_MESSAGE_BYTES + 1)
    chain.run(3)
    assert_intact(traffic)
    assert list(traffic.arrived) == list(range(7))
    assert chain.line[0].status().tunnels[0].counters.shed == 1


@pytest.mark.parametrize("ordered", [True, False])
def test_a_hole_holds_up_ordered_delivery_for_no_longer_than_the_latency(ordered):
    chain = started(link={"feedback": False, "channel": CLEAN}, ordered=ordered)
    traffic = offer(chain, 0.3, 3)
    chain.run(1)
    chain.forward[1].down = True
    chain.run(0.1)
    chain.forward[1].down = False
    chain.run(3)
    lost = len(traffic.sent) - len(traffic.arrived)
    assert 0 < lost == chain.line[-1].status().tunnels[0].counters.lost
    assert 0.5 < traffic.delay(1) <= 1 if ordered else traffic.delay(1) < 0.05


@pytest.mark.slow
def test_overload_is_shed_at_the_source_without_collapse():
    chain = started(HARSH, 3, latency=2)
    traffic = carried(chain, 1.5, 10)
    assert 1.5 * (1 - traffic.loss(since=3)) > 0.45
    assert traffic.delay(1) <= 2
    shed = chain.line[0].status().tunnels[0].counters.shed
    assert (
        0.98 * (len(traffic.sent) - len(traffic.arrived)) <= shed <= len(traffic.sent) - len(traffic.arrived)
    )


@pytest.mark.parametrize(("scheme", "expected"), [(AR_IBI, 0.381), (BR_BI, 0.356)])
@pytest.mark.slow
def test_the_papers_regime_gives_the_papers_throughput(scheme, expected):
    chain = started(HARSH, 4, seed=2, link={"channel": HARSH}, scheme=scheme, **PAPER)
    assert carried(chain, 0.2, 60).loss() < 0.02
    by_rank = chain.line[-1].status().tunnels[0].counters.batches_by_rank
    mean_rank = sum(rank * count for rank, count in enumerate(by_rank)) / sum(by_rank)
    assert mean_rank / 8 == pytest.approx(expected, abs=0.011)
    counters = chain.line[0].status().links[0].counters
    assert (counters.forwarded + counters.recoded) % 64 == 0


@pytest.mark.slow
def test_overload_without_top_ups_does_not_collapse_either():
    traffic = carried(started(HARSH, 3, rate=1_250_000, scheme=BR_BI), 0.6, 8)
    assert 0.6 * (1 - traffic.loss(since=3)) > 0.22


def test_a_chain_may_mix_the_schemes():
    chain = started(MILD, 3, latency=3)
    change_tunnel(chain.line[1], scheme=BR_BI)
    assert carried(chain, 0.4, 8).loss(since=2) < 0.005


def test_two_sources_on_one_tunnel_never_mix():
    chain = started(MILD)
    first, relay, destination = chain.line
    second = chain.add_host("second", first.config)
    chain.connect("second", relay.name, chain.forward[0].model)
    second.start()
    traffics = [Traffic(chain, source, destination, echo=True) for source in (first, second)]
    for traffic in traffics:
        traffic.offer(100, 1000, 3)
    chain.run(5)
    for traffic in traffics:
        assert_intact(traffic)
        assert traffic.loss() == 0
    assert len(destination.node.flows(TUNNEL)) == 2


def test_the_far_end_may_speak_first_and_keep_speaking_after_a_relay_restarts():
    chain = started(MILD, 3)
    source, relay, _, destination = chain.line
    heard = []
    source.on_delivery = lambda delivery: heard.append(delivery.message)
    for message in (b"before", b"after"):
        chain.run(2)
        destination.reply(destination.node.flows(TUNNEL)[0], message)
        chain.run(1)
        relay.start()
    assert heard == [b"before", b"after"]


def test_a_node_is_drained_once_the_next_hop_has_everything():
    chain = started(HARSH)
    traffic = chain.traffic()
    traffic.send(30_000)
    assert not chain.line[0].node.drained
    while not chain.line[0].node.drained:
        chain.run(0.01)
    chain.line[0].kill()
    chain.run(1)
    assert traffic.loss() == 0
