"""Chains that are told no rate, on links that behave as real ones do."""

import pytest

from bncd.lab.chain import KEY, Chain
from bncd.lab.wire import Capacity, Policer, WireModel
from bncd.protocol.config import LinkConfig, TunnelConfig
from tests.protocol.rig import CLEAN, HARSH, MILD, RATE, carried, change_links, offer, started, use
from tests.protocol.tcp import Rival

SEEDS = [1, 2]


def unrated(model, hops=1, *, seed=1, keepalive=1.0, back=None, **tunnel):
    link = LinkConfig((KEY,), mtu=1500, keepalive=keepalive)
    chain = Chain(model, hops, seed, link=link, tunnel=TunnelConfig(**tunnel), back=back)
    chain.start()
    chain.run(0.5)
    return chain


def overflow(chain, seconds):
    """Run on, and return the worst share of packets that a link had no room for."""
    before = [(way.overflows, way.packets) for way in chain.forward]
    chain.run(seconds)
    return max(
        (way.overflows - overflows) / (way.packets - packets)
        for way, (overflows, packets) in zip(chain.forward, before, strict=True)
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("model", "least_share", "most_overflow"),
    [
        (WireModel(MILD, RATE, 0.005, queue_packets=200), 0.74, 0.001),
        (WireModel(HARSH, RATE, 0.005, queue_packets=200), 0.4, 0.001),
        (WireModel(MILD, RATE, 0.005, queue_packets=8), 0.7, 0.08),
        (WireModel(MILD, 25 * RATE, 0.005, policer=Policer(RATE, 30_000)), 0.7 / 25, 0.2),
    ],
    ids=["mild", "harsh", "short queue", "policer"],
)
@pytest.mark.many_cases
def test_an_overloaded_link_is_filled_and_not_flooded(model, least_share, most_overflow, seed):
    chain = unrated(model, seed=seed)
    load = 1.3 * RATE / model.rate
    traffic = offer(chain, load, 16)
    chain.run(8)
    assert overflow(chain, 8) < most_overflow
    chain.run(2)
    assert load * (1 - traffic.loss(since=8.5)) > least_share


@pytest.mark.parametrize("seed", SEEDS)
def test_what_waits_through_a_stall_arrives(seed):
    stalling = Capacity.trace([RATE] * 4 + [0], 1)
    model = WireModel(MILD, RATE, 0.02, queue_packets=500, capacity=stalling)
    assert carried(unrated(model, seed=seed, latency=2), 0.4, 11).loss() == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_a_link_that_hears_no_reports_keeps_to_the_capacity_that_it_has_seen(seed):
    chain = unrated(WireModel(MILD, RATE, 0.005, queue_packets=200), seed=seed)
    offer(chain, 1.2, 3)
    chain.run(4)
    offer(chain, 0.6, 10)
    chain.run(6)
    assert chain.line[0].status().links[0].rate > 1.25 * RATE  # nothing has held it back since
    chain.back[0].down = True
    chain.run(0.6)
    assert use(chain, chain.forward, 0.4)[0] < 1.1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.many_cases
def test_data_goes_on_through_a_burst_of_lost_reports_on_a_thin_way_back(seed):
    model = WireModel(MILD, 1_250_000, 0.02, queue_packets=200)
    chain = unrated(model, seed=seed, back=WireModel(CLEAN, 8000, 0.02, queue_packets=50))
    offer(chain, 0.7, 8)
    chain.run(6)
    chain.back[0].down = True
    chain.run(0.35)
    assert 0.6 < use(chain, chain.forward, 0.15)[0] < 1.1


@pytest.mark.parametrize("seed", SEEDS)
def test_jitter_is_not_taken_for_a_queue(seed):
    chain = unrated(WireModel(MILD, RATE, 0.04, queue_packets=200, jitter=0.02), seed=seed)
    assert carried(chain, 0.6, 10).loss(since=4) == 0


@pytest.mark.parametrize("tcp_starts", [0.2, 0.5, 3.0])
@pytest.mark.slow
def test_a_link_is_shared_with_tcp(tcp_starts):
    chain = unrated(WireModel(CLEAN, RATE, 0.01, queue_packets=80))
    traffic = offer(chain, 1.2, 30)
    chain.run(tcp_starts)
    rival = Rival(chain, chain.forward[0], 0.02)
    chain.run(10 - tcp_starts)
    before = rival.delivered
    chain.run(20)
    assert (rival.delivered - before) / 20 > 0.2 * RATE
    assert 1.2 * (1 - traffic.loss(10, 29)) > 0.2


def test_an_idle_link_sends_less_the_longer_its_keepalive():
    def idle_bytes(keepalive):
        chain = unrated(WireModel(CLEAN, RATE, 0.005), keepalive=keepalive)
        chain.run(60)
        before = chain.forward[0].bytes + chain.back[0].bytes
        chain.run(120)
        sent = chain.forward[0].bytes + chain.back[0].bytes - before
        assert carried(chain, 0.1, 1).loss() == 0
        return sent

    assert idle_bytes(30) < idle_bytes(1) / 20


def test_a_reloaded_keepalive_reaches_the_peer():
    chain = unrated(WireModel(CLEAN, RATE, 0.005))
    change_links(chain.line[0], keepalive=30)
    for _ in range(60):
        chain.run(1)
        assert [link.up for link in chain.line[1].status().links] == [True]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("delay", "load"), [(0.1, 0.005), (0.8, 0.005), (0.8, 0.05)])
def test_bursts_of_loss_on_a_route_that_has_grown_longer_do_not_starve_light_traffic(seed, delay, load):
    chain = started(HARSH, 1, seed=seed, rate=1_250_000, latency=5, link={"rate": None})
    traffic = offer(chain, load, 20)
    chain.run(3)
    chain.forward[0].change(delay=delay)
    chain.run(23)
    assert traffic.loss() < 0.05


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("outage", [0, 3])
@pytest.mark.parametrize("jitter", [0, 0.024])
@pytest.mark.parametrize("earlier_load", [0.0001, 0.01])
def test_a_handover_to_a_longer_route_leaves_the_link_its_rate(earlier_load, jitter, outage, seed):
    chain = started(MILD, 1, seed=seed, rate=2_500_000, link={"rate": None})
    ways = chain.forward[0], chain.back[0]
    offer(chain, earlier_load, 9)
    chain.run(3)
    for way in ways:
        way.down = True
    chain.run(outage)
    for way in ways:
        way.down = False
        way.change(delay=0.08, jitter=jitter)
    chain.run(6 - outage)
    began, traffic = chain.now, offer(chain, 0.05, 8)
    chain.run(10)
    assert traffic.loss(since=began + 3) < 0.01
