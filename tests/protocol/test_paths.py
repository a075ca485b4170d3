"""One stream over several paths: bonding, failover, and what the destination tells the source."""

from dataclasses import replace
from itertools import pairwise
from statistics import median

import pytest

from bncd.protocol.wire.packets import NO_INDEX, prefix
from tests.protocol.rig import CLEAN, HARSH, assert_intact, change_tunnel, logged, record, started
from tests.protocol.ways import Ways, goodput, wire

TWO = {"s-d": wire(2, 10), "s-d/b": wire(2, 30)}
DIAMOND = dict.fromkeys(("s-a", "s-b", "a-d", "b-c", "c-d"), wire())
FORK = dict.fromkeys(("s-r", "r-a", "r-b", "a-d", "b-c", "c-d"), wire())


@pytest.mark.parametrize("edges", [TWO, DIAMOND], ids=["links", "chains"])
@pytest.mark.many_cases
def test_a_bond_carries_more_than_either_path(edges):
    assert Ways(edges).carry(2.6, 8).loss(since=4) == 0


@pytest.mark.slow
def test_a_light_load_stays_on_the_best_path_wherever_it_is_listed():
    """In about one run of four a long burst makes the best path late for a moment, so the median counts."""
    runs = []
    for seed in range(1, 6):
        net = Ways({"s-d": wire(2, 40, HARSH), "s-d/b": wire(2, 10)}, seed)
        net.offer(0.8, 8)
        net.run(3)
        slow, fast = net.mbit(["s-d", "s-d/b"], 4)
        runs.append(
            (slow / fast, [(path.name, path.state, round(path.share)) for path in net.tunnel().paths])
        )
    share, paths = sorted(runs)[2]
    assert share < 0.1
    assert paths == [("d", "standby", 0), ("d/b", "active", 1)]


def test_a_quick_path_that_adds_next_to_nothing_does_not_slow_the_bond():
    edges = {"s-d": wire(0.1, 2, CLEAN), "s-d/b": wire(4, 30, CLEAN)}
    bond, alone = (Ways(each).carry(1.5, 8) for each in (edges, {"s-d": edges["s-d/b"]}))
    assert bond.delay(0.9, since=4) < alone.delay(0.9, since=4) + 0.005


@pytest.mark.slow
def test_paths_that_share_one_channel_carry_no_less_than_the_best_alone():
    def carried(paths, mbit):
        net = Ways(dict.fromkeys(DIAMOND, wire(4, 1, CLEAN, is_radio=True)), paths=paths)
        return goodput(net.carry(mbit, 12), 6, 12)

    assert median(carried(4, mbit) for mbit in (2.6, 3, 3.4)) > 0.95 * carried(1, 3)


def test_one_path_at_a_time_is_failover_alone():
    net = Ways(TWO, paths=1)
    net.offer(3, 8)
    net.run(3)
    first, second = net.mbit(TWO, 2)
    assert second < 0.05 * first
    net.fail("s-d", net.now)
    net.run(1)
    assert net.mbit(TWO, 2)[1] > 1.5


def loss_when_each_path_dies_in_turn(edges, first, second, seed):
    net = Ways(edges, seed)
    net.fail(first, 3, 5)
    net.fail(second, 10)
    streams = set()
    traffic = net.offer(0.5, 13, echo=True)
    echo = net.destination.on_delivery
    net.destination.on_delivery = lambda arrival: (streams.add(arrival.flow), echo(arrival))
    net.run(15)
    assert_intact(traffic)
    assert len(streams) == 1  # by which the target's clients keep their ports
    assert not any(logged(host, "loop") for host in net.hosts.values())
    return traffic.loss(since=1)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("edges", "first", "second"),
    [(TWO, "s-d", "s-d/b"), (DIAMOND, "a", "c"), (DIAMOND, "a-d", "b-c")],
    ids=["links", "relays", "links ahead"],
)
@pytest.mark.many_cases
def test_nothing_is_lost_when_each_path_dies_in_turn(edges, first, second, seed):
    assert loss_when_each_path_dies_in_turn(edges, first, second, seed) == 0


@pytest.mark.slow
def test_as_a_rule_nothing_is_lost_when_each_next_hop_of_a_relay_dies_in_turn():
    """Replies take most of the latency to follow, and a long burst can make a few too late."""
    *usual, worst = sorted(loss_when_each_path_dies_in_turn(FORK, "a", "r-b", seed) for seed in (1, 2, 3))
    assert (usual, worst < 0.01) == ([0, 0], True)


def test_a_relay_probes_a_dead_next_hop_quickly_once_it_has_no_other():
    net = Ways(FORK)
    net.fail("r-a", 1)
    net.fail("r-b", 7)
    net.offer(0.5, 8)
    net.run(6)
    probes = record(net.ways["r", "a"])
    net.run(1)
    unhurried = len(probes)
    net.run(1)
    assert len(probes) - unhurried > max(3 * unhurried, 20)


@pytest.mark.slow
def test_nothing_is_lost_beyond_a_relays_next_hop_and_it_returns_once_that_has_mended():
    net = Ways(FORK)
    net.fail("a-d", 3, 12)
    traffic = net.offer(0.5, 20)
    net.run(5)
    assert net.mbit(["r-a"], 7)[0] < 0.03
    net.run(6)
    assert net.mbit(["r-a"], 2)[0] > 0.5
    net.run(2)
    assert_intact(traffic)
    assert traffic.loss(since=1) == 0


@pytest.mark.slow
def test_a_path_that_flaps_is_left_alone_until_it_has_settled():
    net = Ways(TWO)
    for moment in range(3, 15, 2):
        net.fail("s-d", moment, moment + 1)
    traffic = net.offer(0.8, 16)
    net.run(9.8)
    assert net.mbit(["s-d"], 4)[0] < 0.1  # though it is up for half of that time
    net.run(4)
    assert traffic.loss(since=1) == 0
    net.offer(0.8, 20)
    net.run(12)
    first, second = net.mbit(TWO, 6)
    assert first > 4 * second


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_a_slow_path_that_once_overflowed_is_used_again(seed):
    edges = {"s-d": wire(0.4, 10, CLEAN), "s-d/b": wire(0.3, 10, CLEAN)}
    assert goodput(Ways(edges, seed).carry(1, 40), 25, 38) > 0.55


def test_a_source_starts_well_though_its_first_path_is_dead():
    net = Ways(TWO)
    net.fail("s-d", 0)
    net.run(0.1)
    assert net.carry(0.5, 4).loss() == 0


@pytest.mark.slow
def test_a_metered_path_carries_data_only_while_the_other_is_down():
    net = Ways({"s-d": wire(2, 30), "s-d/b": wire(8, 5, CLEAN)}, metered=["d/b"])
    net.run(5)
    traffic = net.offer(0.15, 48, echo=True)
    assert net.mbit(["s-d/b"], 30)[0] < 0.0005
    net.fail("s-d", net.now, net.now + 3)
    assert net.mbit(["s-d/b"], 3)[0] > 0.25
    net.run(10)
    assert net.mbit(["s-d/b"], 5)[0] < 0.002
    net.run(2)
    assert traffic.loss() == 0


def test_the_list_can_change_under_traffic():
    net = Ways(TWO)
    traffic = net.offer(0.8, 8)
    for hops in (("d/b", "d"), ("d",), ("d/b",), ("d", "d/b")):
        net.run(1.5)
        change_tunnel(net.source, next=hops)
    net.run(4)
    assert_intact(traffic)
    assert traffic.loss() == 0


def test_the_source_knows_what_has_arrived_across_harsh_hops_and_when_the_path_dies():
    chain = started(HARSH, 4, latency=3)
    source, ups = chain.line[0], []
    traffic = chain.traffic()
    traffic.offer(20, 1200, 3)
    chain.run(3)
    for _ in range(30):
        chain.run(1)
        ups.append(source.status().tunnels[0].answers.is_up)
    assert all(ups)
    assert source.status().tunnels[0].counters.confirmed == len(traffic.arrived) == 60
    chain.line[3].kill()
    chain.run(1)  # an answer may still be on its way, and the five seconds count from the last
    chain.run(5 - source.status().tunnels[0].answers.silent_seconds)
    assert source.status().tunnels[0].answers.is_up is False
    chain.line[3].start()
    chain.run(6)
    assert source.status().tunnels[0].answers.is_up


def test_a_path_is_down_until_it_is_reported_and_unknown_if_it_is_one_way():
    net = Ways({"s-r": wire(), "r-d": wire()})
    net.destination.kill()
    net.run(10)
    assert net.tunnel().answers.is_up is False
    relay = net.hosts["r"]
    relay.reconfigure(replace(relay.config, peers={"d": replace(relay.config.peers["d"], feedback=False)}))
    net.run(3)
    assert net.tunnel().answers.is_up is None


@pytest.mark.parametrize("what", ["d", "r-d"])
@pytest.mark.parametrize("seconds", [5, 70])
@pytest.mark.many_cases
def test_what_an_outage_takes_is_counted_though_nothing_follows_it(what, seconds):
    net = Ways({"s-r": wire(channel=CLEAN), "r-d": wire(channel=CLEAN)})
    net.fail(what, 3, 4 + seconds)
    traffic = net.offer(0.05, 2 + seconds)
    net.run(12 + seconds)
    near, far = net.tunnel().counters, net.tunnel("d").counters
    missing = len(traffic.sent) - len(traffic.arrived)
    assert missing <= near.shed + far.lost <= missing + 3  # a restart forgets what it had yet to confirm
    assert near.given_up == far.lost


@pytest.mark.parametrize(
    ("hops", "channel", "mbit"), [(1, CLEAN, 1.5), (3, CLEAN, 0.02), (2, HARSH, 0.6), (1, CLEAN, 5)]
)
@pytest.mark.many_cases
def test_the_destination_knows_the_delay_with_no_common_clock(hops, channel, mbit):
    names = ["s", *"ab"[: hops - 1], "d"]
    net = Ways({f"{a}-{b}": wire(4, 10, channel) for a, b in pairwise(names)})
    net.run(2)
    traffic = net.carry(mbit, 6)
    delays = net.destination.status().tunnels[0].counters.delays
    true_seconds = sum(moment - traffic.sent[number][0] for number, moment in traffic.arrived.items())
    assert sum(delays.counts) == len(traffic.arrived)
    assert delays.seconds == pytest.approx(true_seconds, rel=0.2)
    assert net.tunnel().answers.delay_seconds > 0


def test_a_relay_calls_a_restarted_next_hop_quickly_once_it_has_no_other():
    net = Ways(FORK)
    net.fail("a", 1, 3)
    net.at(3, lambda: setattr(net.ways["a", "r"], "down", True))
    net.fail("r-b", 7)
    net.offer(0.5, 9)
    net.run(7.5 - net.now)
    packets = record(net.ways["r", "a"])
    net.run(1)
    assert sum(packet.startswith(prefix(NO_INDEX)) for packet in packets) > 15
