"""Restarts, outages, wraps and damaged packets."""

import random
from statistics import mean

import pytest

from bncd.lab.chain import KEY
from bncd.protocol import wire
from bncd.protocol.config import INSECURE_KEY, Rate
from bncd.protocol.context import FirstNumbers
from bncd.protocol.wire.packets import HEADER_BYTES, Kind
from bncd.schedule.schemes import BR_BI
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    MILD,
    assert_accounted,
    assert_intact,
    carried,
    drops,
    link_of,
    offer,
    record,
    started,
    without,
)
from tests.protocol.secrecy import data_in


@pytest.mark.parametrize("victim", [0, 1, 2, 3])
@pytest.mark.parametrize("downtime", [0, 3])
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.many_cases
def test_traffic_flows_soon_after_any_node_restarts_and_nothing_comes_twice(victim, downtime, feedback):
    chain = started(MILD, 3, link={"feedback": feedback, "channel": MILD}, latency=1.5)
    traffic = offer(chain, 0.3, 7 + downtime)
    chain.run(2)
    chain.line[victim].kill()
    chain.run(downtime)
    chain.line[victim].start()
    up_at = chain.now
    chain.run(7)
    assert (traffic.corrupt, traffic.duplicates) == (0, 0)
    assert min(traffic.arrived[n] for n in traffic.numbers(since=up_at) if n in traffic.arrived) < up_at + 2
    assert traffic.loss(since=up_at + 1) == 0
    if victim in (1, 2):  # an end's counters go with it
        assert_accounted(chain, traffic)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 3, 0, 2)])
@pytest.mark.slow
def test_nodes_may_start_in_any_order(order):
    chain = started(HARSH, 3)
    for host in chain.line:
        host.kill()
    traffic = offer(chain, 0.2, 20, echo=True)
    for index in order:
        chain.run(4)
        chain.line[index].start()
    up_at = chain.now
    chain.run(7)
    assert_intact(traffic)
    assert traffic.loss(since=up_at + 2) == 0


@pytest.mark.parametrize(("seconds", "load"), [(1, 0.4), (60, 0.4), (600, 0.002)])
@pytest.mark.many_cases
def test_a_dead_link_costs_no_memory_and_fresh_traffic_follows_its_return(seconds, load):
    chain = started(HARSH, 3)
    traffic = offer(chain, load, seconds + 10)
    chain.run(2)
    chain.forward[1].down = chain.back[1].down = True
    chain.run(seconds)
    assert chain.line[1].status().tunnels[0].blocks < 50
    assert chain.line[1].status().links[0].queue_packets < 500
    chain.forward[1].down = chain.back[1].down = False
    back_at = chain.now
    chain.run(10)
    assert_intact(traffic)
    assert traffic.loss(since=back_at + 2) < 0.01
    assert all(host.status().memory_bytes == 0 for host in chain.line)
    assert_accounted(chain, traffic)


@pytest.mark.parametrize("seed", range(4))
def test_a_harsh_link_whose_keys_have_lapsed_is_back_at_once_while_data_waits(seed):
    chain = started(HARSH, 1, seed=seed)
    chain.forward[0].down = chain.back[0].down = True
    chain.run(70)
    traffic = offer(chain, 0.05, 4)
    chain.run(1)
    chain.forward[0].down = chain.back[0].down = False
    back_at = chain.now
    chain.run(4)
    assert traffic.loss(since=back_at + 1) == 0


@pytest.mark.parametrize("link", [0, 1])
def test_the_losses_of_an_outage_that_outlasts_the_memory_of_a_flow_are_counted(link):
    chain = started(MILD)
    traffic = offer(chain, 0.01, 75)
    chain.run(2)
    chain.forward[link].down = chain.back[link].down = True
    chain.run(70)
    assert chain.line[link + 1].status().tunnels[0].flows == 0
    chain.forward[link].down = chain.back[link].down = False
    chain.run(4)
    assert traffic.loss() > 0.9
    assert_accounted(chain, traffic)


@pytest.mark.slow
def test_it_carries_on_when_the_way_back_dies_and_heals_when_it_returns():
    chain = started(HARSH, 3, latency=3)
    traffic = offer(chain, 0.25, 30)
    chain.run(8)
    for way in chain.back:
        way.down = True
    chain.run(10)
    assert chain.line[0].status().tunnels[0].path.code_rate < 1
    for way in chain.back:
        way.down = False
    chain.run(10)
    assert chain.line[0].status().tunnels[0].path.code_rate == 1
    chain.run(5)
    assert_intact(traffic)
    assert traffic.loss(since=10) < 0.01
    assert_accounted(chain, traffic)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("lost", [0.98, 0.99])
@pytest.mark.slow
def test_a_way_back_that_loses_nearly_every_report_is_not_taken_for_a_stall(lost, seed):
    chain, rng = started(MILD, seed=seed), random.Random(seed)
    traffic = offer(chain, 0.6, 20)
    chain.run(3)
    chain.back[1].tamper = lambda packet: [] if rng.random() < lost else [(0, packet)]
    chain.run(19)
    assert_intact(traffic)
    assert traffic.loss(since=5) < 0.1


@pytest.mark.parametrize(
    "kind", [Kind.KNOCK, Kind.RESPONSE, wire.REPORT, wire.RANKS, wire.OPEN, wire.FORWARD, wire.BACKWARD]
)
@pytest.mark.slow
def test_it_heals_after_one_kind_of_control_frame_was_always_lost(kind):
    """With no reports, about one run in four loses a few blocks, so that bound is on several together."""
    assert mean(loss_without(kind, seed) for seed in (1, 2, 3)) < 0.02


@pytest.mark.slow
def test_it_heals_after_pings_were_always_lost():
    """A caller confirms its keys with pings. So if the restarted relay calls first, its link must wait."""
    losses = [loss_without(wire.PING, seed) for seed in (1, 2, 3)]
    assert min(losses) == 0
    assert max(losses) < 2 / 16  # the seconds from the restart until pings pass again


def loss_without(kind, seed):
    chain = started(MILD, 2, seed=seed, latency=2)
    traffic = offer(chain, 0.3, 16)
    chain.run(3)
    for way in chain.ways.values():
        way.tamper = without(kind)
    chain.run(5)
    chain.line[1].start()
    chain.run(2)
    for way in chain.ways.values():
        way.tamper = None
    chain.run(9)
    assert_intact(traffic)
    assert traffic.loss(since=12.5) == 0
    assert_accounted(chain, traffic)
    return traffic.loss(4.5, 7.5)


@pytest.mark.parametrize("victim", [0, 1, 2])
@pytest.mark.many_cases
def test_a_node_that_was_stopped_for_ten_seconds_carries_on(victim):
    chain = started(MILD)
    traffic = offer(chain, 0.5, 16)
    chain.run(2)
    chain.line[victim].freeze(10)
    chain.run(16)
    assert_intact(traffic)
    assert traffic.loss(since=14) == 0
    assert traffic.delay(1, since=3) <= 1
    assert_accounted(chain, traffic)


@pytest.mark.parametrize("feedback", [True, False])
def test_every_counter_wraps_without_effect_and_no_nonce_is_used_twice(feedback):
    first = FirstNumbers(packet=2**32 - 400, block=2**32 - 10, row=2**32 - 200, message=2**24 - 300)
    chain = started(MILD, first=first, link={"feedback": feedback, "channel": MILD}, latency=3)
    recordings = [record(way) for way in chain.ways.values()]
    assert carried(chain, 0.4, 6).loss() == 0
    headers = [packet[:HEADER_BYTES] for packets in recordings for packet in data_in(packets)]
    assert len(set(headers)) == len(headers)
    assert headers[0][4:] > data_in(recordings[0])[-1][4:HEADER_BYTES]


@pytest.mark.parametrize("moved", [0, 1])
def test_a_peer_is_followed_to_a_new_port(moved):
    chain = started(MILD)
    traffic = offer(chain, 0.3, 6, echo=True)
    chain.run(2)
    chain.line[moved].port = 5555
    chain.run(6)
    assert traffic.loss() < 0.01
    assert link_of(chain.line[moved + 1], "caller-1").address == f"n{moved}:5555"


@pytest.mark.parametrize("key", [KEY, INSECURE_KEY])
def test_damaged_and_doubled_packets_are_counted_and_deliver_nothing_wrong(key):
    chain = started(CLEAN, link={"keys": (key,)})
    rng = chain.rng

    def damage(packet):
        flipped = bytearray(packet)
        flipped[rng.randrange(len(packet))] ^= 1 << rng.randrange(8)
        damaged = rng.choice([bytes(flipped), packet[: rng.randrange(len(packet))]])
        return rng.choice([[(0, damaged)], [(0, damaged), (0, packet)], *[[(0, packet), (0.01, packet)]] * 3])

    for way in chain.ways.values():
        way.tamper = damage
    assert carried(chain, 0.4, 5, echo=True).loss() == 0
    assert {"authentication", "malformed", "replay"} <= set(drops(chain.line[1]))


def test_reordering_is_not_counted_as_loss():
    chain = started(CLEAN, rate=1_250_000)
    for way in chain.ways.values():
        way.tamper = lambda packet: [(chain.rng.uniform(0, 0.03), packet)]
    assert carried(chain, 0.7, 8).loss() == 0
    link = link_of(chain.line[0], "n1")
    assert link.loss_out < 0.005
    assert link.counters.recoded < 0.1 * link.counters.forwarded


@pytest.mark.parametrize("seed", range(3))
def test_one_packet_that_comes_seconds_late_does_not_stall_repair(seed):
    chain = started(HARSH, 1, rate=2_500_000, seed=seed)
    traffic, way = offer(chain, 0.35, 5), chain.forward[0]

    def hold_one(packet):
        way.tamper = None
        return [(2, packet)]

    chain.run(1)
    way.tamper = hold_one
    chain.run(5)
    assert traffic.loss() == 0
    assert traffic.delay(0.9, since=3.4) < 0.3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("settings", [{}, {"ordered": False}, {"scheme": BR_BI}])
@pytest.mark.many_cases
def test_under_overload_and_outages_each_datagram_is_delivered_or_counted_once(seed, settings):
    chain = started(MILD, 2, seed=seed, latency=0.5, **settings)
    traffic = offer(chain, 1.3, 4, size=[200, 1200, 5000, 40_000][seed])
    for _ in range(4):
        chain.run(0.5)
        way = chain.rng.choice(list(chain.ways.values()))
        way.down = True
        chain.run(chain.rng.uniform(0, 1))
        way.down = False
    chain.run(4)
    assert traffic.loss() > 0.1
    assert (traffic.corrupt, traffic.duplicates) == (0, 0)
    assert_accounted(chain, traffic)


def test_a_departed_peer_and_its_flow_are_forgotten():
    chain = started()
    carried(chain, 0.1, 1, echo=True)
    chain.line[0].kill()
    chain.run(150)
    assert [link.peer for link in chain.line[1].status().links] == ["n2"]
    assert [host.status().tunnels[0].flows for host in chain.line[1:]] == [0, 0]


@pytest.mark.slow
def test_replies_return_after_a_spell_of_delay_beyond_the_latency():
    chain = started(latency=0.3)
    traffic = offer(chain, 0.05, 70, echo=True)
    for delay, seconds in (0.005, 2), (0.8, 50), (0.005, 20):
        chain.forward[0].change(delay=delay)
        chain.back[0].change(delay=delay)
        chain.run(seconds)
    assert traffic.loss(since=60) == 0


def test_the_smallest_blocks_can_carry_a_long_tail_of_repair():
    shape = {"batch_size": 1, "block_size": 1, "block_packets": 1}
    link = {"feedback": False, "channel": HARSH}
    chain = started(HARSH, 4, rate=2_500_000, link=link, latency=2, **shape)
    traffic = carried(chain, 0.5, 0.5)
    counters = chain.line[0].status().tunnels[0].counters
    assert counters.repair_rows > 500
    assert len(traffic.arrived) > 0.95 * (counters.accepted - counters.shed) > 100


@pytest.mark.parametrize("shape", [{"batch_size": 1}, {"block_size": 32}])
def test_more_ranks_than_one_report_holds_are_not_taken_for_losses(shape):
    chain = started(hops=1, link={"mtu": 256}, **shape)
    assert carried(chain, 0.3, 4).loss() == 0


def test_the_slowest_rate_still_carries_data():
    chain = started(link={"rate": Rate(10, "packets")}, latency=5)
    chain.run(3)
    assert carried(chain, 0.0002, 10, size=100).loss() == 0
