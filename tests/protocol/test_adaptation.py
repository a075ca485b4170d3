"""Pacing, and following the path with nothing to tune."""

from itertools import pairwise
from statistics import mean, median

import pytest

from bncd.protocol import wire
from bncd.protocol.config import Rate
from bncd.protocol.ticker import LONGEST_TICK
from bncd.schedule.schemes import BR_BI
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    MILD,
    RATE,
    SIZE,
    assert_intact,
    carried,
    change_links,
    drops,
    frames_of,
    link_of,
    logged,
    offer,
    started,
    use,
)
from tests.protocol.wire.twins import BATCH_MASK


def departures(chain, way):
    moments = []
    way.tap = lambda packet: moments.append((chain.now, len(packet) + 28))
    return moments


def test_packets_leave_a_slot_apart():
    rate = 200_000  # a slow link, which no tick hurries
    chain = started(HARSH, rate=rate)
    moments = departures(chain, chain.forward[1])
    carried(chain, 1, 5)
    assert len(moments) > 500
    assert all(after - before >= size / rate - 1e-5 for (before, size), (after, _) in pairwise(moments))


def test_on_a_faster_link_no_packet_leaves_more_than_a_tick_before_its_slot():
    chain = started(HARSH)
    moments = departures(chain, chain.forward[1])
    carried(chain, 1, 2)
    assert len(moments) > 500
    free_at = 0
    for moment, size in moments:
        assert free_at - moment <= LONGEST_TICK + 1e-5
        free_at = max(free_at, moment) + size / RATE


def test_a_rate_in_packets_counts_small_packets_too():
    chain = started(link={"rate": Rate(160, "packets")})
    moments = departures(chain, chain.forward[0])
    assert carried(chain, 0.2, 3, size=100).loss() == 0
    assert min(after - before for (before, _), (after, _) in pairwise(moments)) >= 1 / 160 - 1e-5


def test_a_late_wake_up_is_not_made_up_with_a_long_burst():
    chain = started()
    offer(chain, 2, 3)
    chain.run(1)
    moments = departures(chain, chain.forward[0])
    chain.line[0].freeze(0.2)
    chain.run(0.2 + 0.01)
    assert 0 < sum(size for _, size in moments) <= 0.02 * RATE


def test_the_papers_regime_interleaves_its_batches():
    chain = started(batch_size=4, block_size=4, block_packets=16)
    packets = []
    chain.forward[1].tap = packets.append
    chain.traffic().send(100)
    chain.run(0.15)
    bodies = [body for packet in packets for kind, body in frames_of(packet) if kind == wire.DATA]
    assert [wire.DATA_HEADER.unpack_from(b"\1" + body)[4] & BATCH_MASK for body in bodies[:16]] == [
        0,
        1,
        2,
        3,
    ] * 4


def test_the_sender_learns_the_channel_from_the_receiver():
    chain = started(HARSH, 1, rate=2_500_000)
    carried(chain, 0.3, 10)
    learnt = link_of(chain.line[0], "n1").channel_out
    assert (learnt.p, learnt.q, learnt.g, learnt.b) == pytest.approx((0.1, 0.1, 0.1, 0.8), abs=0.04)


@pytest.mark.slow
def test_redundancy_follows_the_loss_and_each_link_pays_for_its_own():
    chain = started(CLEAN, 2, rate=1_250_000)
    traffic = offer(chain, 0.35, 19)
    chain.run(3)
    chain.forward[1].change(channel=HARSH)
    chain.run(2)
    assert link_of(chain.line[1], "n2").loss_out == pytest.approx(0.45, abs=0.08)
    clean_use, lossy_use = use(chain, chain.forward, 3)
    assert clean_use < 0.4 < 0.65 < lossy_use
    chain.forward[1].change(channel=CLEAN)
    chain.run(8)
    assert max(use(chain, chain.forward, 2)) < 0.4
    chain.run(2)
    assert traffic.loss() == 0


@pytest.mark.slow
def test_the_source_slows_to_a_slower_middle_link():
    chain = started(MILD, 3, latency=2)
    chain.forward[1].change(rate=RATE / 2)
    change_links(chain.line[1], rate=Rate(RATE / 2))
    traffic = offer(chain, 0.8, 15)
    chain.run(5)
    before = len(traffic.arrived)
    assert use(chain, chain.forward, 10)[0] < 0.65
    assert (len(traffic.arrived) - before) * SIZE / 10 > 0.38 * RATE


@pytest.mark.parametrize("channel", [CLEAN, HARSH])
@pytest.mark.parametrize("real_share", [0.7, 0.25])
@pytest.mark.slow
def test_a_rate_above_what_the_link_carries_backs_off_and_recovers(channel, real_share):
    chain = started(channel, 2, rate=1_250_000, latency=2)
    relay, narrow = chain.line[1], chain.forward[1]
    narrow.change(rate=real_share * 1_250_000)
    traffic = offer(chain, 0.85, 24)
    chain.run(6)
    assert use(chain, [narrow], 8)[0] < 1.05
    link = link_of(relay, "n2")
    assert link.counters.backoffs
    assert link.rate < link.rate_limit
    assert link.limit == "queue"

    narrow.change(rate=1_250_000)
    chain.run(5)
    rates = []
    for _ in range(50):  # a full link now and then eases off for a round, so one moment says little
        chain.run(0.1)
        rates.append(link_of(relay, "n2").rate)
    assert 0.85 * (1 - traffic.loss(6.5, 13)) > 0.75 * real_share * (1 - channel.loss)
    assert median(rates) == pytest.approx(1_250_000)
    assert mean(rates) > 0.98 * 1_250_000


def slow_storing_chain(**options):
    return started(HARSH, 2, rate=250_000, link={"mtu": 1400}, scheme=BR_BI, **options)


def test_stored_batches_shrink_to_what_a_slow_link_sends_in_time():
    chain = slow_storing_chain()
    carried(chain, 0.2, 13)
    assert chain.line[0].status().tunnels[0].path.batch_size < 32


@pytest.mark.parametrize("batch_size", [None, 32])
@pytest.mark.slow
def test_stored_batches_do_not_expire_and_draw_repair_that_makes_more_expire(batch_size):
    chains = (slow_storing_chain(batch_size=batch_size, seed=seed) for seed in (1, 2, 3))
    assert max(carried(chain, 0.2, 20).loss(since=3.5) for chain in chains) < 0.05


def test_stored_batches_carry_a_light_load_over_a_slow_link():
    assert carried(slow_storing_chain(), 0.2, 13).loss(since=3.5) < 0.1


def test_stored_batches_keep_their_goodput_on_an_overloaded_slow_link():
    assert 0.44 * (1 - carried(slow_storing_chain(), 0.44, 13).loss(since=3.5)) > 0.15


@pytest.mark.parametrize("stored", [{"scheme": BR_BI}, {"top_ups": False}])
@pytest.mark.many_cases
def test_overload_does_not_make_stored_blocks_too_long_to_arrive(stored):
    chain = started(MILD, 3, link={"mtu": 1400}, **stored)
    assert 0.8 * (1 - carried(chain, 0.8, 8).loss(since=3.5)) > 0.48
    assert not any("expired" in drops(host) for host in chain.line)


@pytest.mark.slow
def test_uneven_delay_is_not_taken_for_a_queue():
    losses, rates = zip(*map(under_uneven_delay, range(1, 6)), strict=True)
    assert max(losses) == 0
    assert median(rates) > 0.5 * 1_250_000


def under_uneven_delay(seed):
    chain = started(MILD, 1, seed=seed, rate=1_250_000, latency=5)
    traffic = offer(chain, 0.05, 30)
    chain.run(2)
    chain.forward[0].tamper = lambda packet: [(0.02 + chain.rng.expovariate(1 / 0.05), packet)]
    chain.run(33)
    return traffic.loss(), link_of(chain.line[0], "n1").rate


def run_only_every(period, chain, host):
    """As under a CPU quota: what arrives meanwhile waits in the socket."""
    waiting, poll = [], host.poll

    def run():
        for packet, route in waiting:
            host.node.receive([packet], route, chain.now)
        waiting.clear()
        poll()
        chain.at(chain.now + period, run)

    host.receive, host.poll = lambda *arrival: waiting.append(arrival), lambda: None
    run()


def test_hosts_that_wake_late_do_not_take_their_own_delay_for_a_queue():
    chain = started(MILD, 2, rate=1_250_000, latency=5)
    traffic = offer(chain, 0.03, 20)
    chain.run(2)
    for host in chain.line:
        run_only_every(0.06, chain, host)
    chain.run(23)
    assert link_of(chain.line[0], "n1").counters.backoffs == 0
    assert link_of(chain.line[1], "n2").counters.backoffs == 0
    assert traffic.loss() == 0


@pytest.mark.slow
def test_a_route_that_grows_longer_is_not_taken_for_a_queue():
    chain = started(CLEAN, 1, rate=1_250_000)
    traffic = offer(chain, 0.7, 12)
    chain.run(3)
    chain.forward[0].change(delay=0.1)
    chain.run(10)
    assert traffic.loss(since=7) == 0


@pytest.mark.parametrize("channel", [CLEAN, HARSH])
@pytest.mark.parametrize("silent", [True, False])
@pytest.mark.slow
def test_rows_shrink_to_a_middle_links_mtu(channel, silent):
    chain = started(channel, 3, rate=1_250_000)
    traffic = offer(chain, 0.25, 12)
    chain.run(2)
    chain.forward[1].change(mtu=1000)
    if not silent:
        change_links(chain.line[1], mtu=1000)
    chain.run(12)
    assert_intact(traffic)
    assert traffic.loss(since=7.5) == 0
    assert 950 <= link_of(chain.line[1], "n2").mtu <= 1000
    assert bool(logged(chain.line[1], "n2: the link drops packets over")) == silent


@pytest.mark.slow
def test_rows_grow_again_when_the_mtu_does():
    chain = started(CLEAN, 1)
    chain.forward[0].change(mtu=1000)
    offer(chain, 0.3, 40)
    chain.run(5)
    assert link_of(chain.line[0], "n1").mtu <= 1000
    chain.forward[0].change(mtu=1500)
    chain.run(32)
    assert link_of(chain.line[0], "n1").mtu == 1500
