"""Settings change in place: flows keep their data, their order and their ids."""

from dataclasses import replace
from statistics import median

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.protocol.config import Rate, TunnelConfig
from bncd.schedule.schemes import BR_BI
from tests.protocol.rig import (
    CLEAN,
    LINK,
    MILD,
    assert_accounted,
    assert_intact,
    change_links,
    change_tunnel,
    mesh,
    offer,
    started,
    starts,
)

ROLES = pytest.mark.parametrize("role", [0, 1, 2], ids=["source", "relay", "destination"])


def with_a_backlog():
    chain = started(rate=125_000, latency=10)
    traffic = chain.traffic()
    for _ in range(300):
        traffic.send(1200)
    chain.run(0.3)
    return chain, traffic


@ROLES
@pytest.mark.parametrize("latency", [8, 20])
def test_a_backlog_outlives_a_new_latency(role, latency):
    chain, traffic = with_a_backlog()
    change_tunnel(chain.line[role], latency=latency)
    chain.run(5)
    assert_intact(traffic)
    assert len(traffic.arrived) == 300


def test_a_backlog_that_a_shorter_latency_has_no_time_for_is_counted():
    chain, traffic = with_a_backlog()
    change_tunnel(chain.line[0], latency=1)
    chain.run(3)
    assert 30 < len(traffic.arrived) < 300
    assert_accounted(chain, traffic)


@ROLES
@pytest.mark.parametrize(
    "change",
    [
        {"latency": 3},
        {"hops": 7},
        {"ordered": False},
        {"scheme": BR_BI},
        {"top_ups": False},
        {"batch_size": 8, "block_size": 4},
        # A relay alone must still send more packets than the source's largest block has rows.
        {"batch_size": 8, "block_size": 6, "block_packets": 96},
    ],
    ids=lambda change: next(reversed(change)),
)
@pytest.mark.many_cases
def test_a_setting_changes_and_changes_back_under_traffic(role, change):
    chain = started(MILD, latency=2)
    host, traffic = chain.line[role], offer(chain, 0.25, 3, echo=True)
    chain.run(1)
    before, flows = host.config, chain.line[-1].node.flows(TUNNEL)
    change_tunnel(host, **change)
    chain.run(1)
    host.reconfigure(before)
    chain.run(4)
    assert (traffic.loss(), traffic.corrupt, traffic.duplicates) == (0, 0, 0)
    assert traffic.reordered == 0 or ("ordered" in change and role != 1)
    assert chain.line[-1].node.flows(TUNNEL) == flows  # by which the destination gives clients their ports


@ROLES
@pytest.mark.parametrize("change", [{"rate": Rate(300_000)}, {"channel": MILD}], ids=min)
@pytest.mark.many_cases
def test_a_links_setting_changes_under_traffic(role, change):
    chain = started(MILD, latency=2)
    traffic = offer(chain, 0.2, 3, echo=True)
    chain.run(1)
    change_links(chain.line[role], **change)
    chain.run(5)
    assert_intact(traffic)
    assert traffic.loss() == 0


@pytest.mark.slow
def test_what_is_lost_as_feedback_goes_off_is_little_and_counted():
    """The blocks on their way have no outer code, and get no more top-ups. A long burst costs more."""
    assert median(loss_as_feedback_goes_off(seed) for seed in range(1, 8)) < 0.05


def loss_as_feedback_goes_off(seed):
    chain = started(MILD, seed=seed, latency=2)
    traffic = offer(chain, 0.2, 4, echo=True)
    chain.run(1)
    for host in reversed(chain.line):
        change_links(host, feedback=False)
    chain.run(6)
    assert_intact(traffic)
    assert_accounted(chain, traffic)
    return traffic.loss()


def turn(host, peer):
    host.reconfigure(
        replace(
            host.config,
            peers={peer: LINK},
            tunnels={TUNNEL: replace(host.config.tunnels[TUNNEL], next=(peer,))},
        )
    )


@pytest.mark.parametrize("channel", [CLEAN, MILD])
@pytest.mark.parametrize(
    ("ways", "turning"),
    [
        ({"a": "old", "old": "z", "new": "z"}, "a"),
        ({"a": "b", "b": "old", "old": "z", "new": "z"}, "b"),
        ({"a": "old", "old": "y", "new": "y", "y": "z"}, "a"),
        ({"a": "y", "new": "y", "y": "z"}, "a"),
        ({"a": "old", "old": "y", "new": "more", "more": "y", "y": "z"}, "a"),
        ({"a": "old", "old": "more", "more": "y", "new": "y", "y": "z"}, "a"),
    ],
    ids=["source", "relay", "meeting at a relay", "one more relay", "longer", "shorter"],
)
@pytest.mark.many_cases
def test_a_flow_takes_a_new_next_hop_with_all_its_data(channel, ways, turning):
    tunnels = {
        name: {TUNNEL: TunnelConfig((onward,) if onward else (), starts=name == "a")}
        for name, onward in ways.items()
    }
    network, source, *_, destination = mesh(channel, **tunnels, z={TUNNEL: TunnelConfig()})
    traffic = Traffic(network, source, destination, echo=True)
    traffic.offer(100, 1200, 5)
    network.run(1)
    flows, turned_at = destination.node.flows(TUNNEL), network.now
    turn(network.hosts[turning], "new")
    network.run(6)
    assert_intact(traffic)
    assert destination.status().tunnels[0].counters.delivered == len(traffic.sent)
    assert traffic.loss(since=turned_at + 0.1) == 0  # replies that were on the old way find it closed
    assert destination.node.flows(TUNNEL) == flows
    assert_accounted(network, traffic, source, destination)


def test_what_waited_for_a_dead_next_hop_goes_to_the_new_one():
    tunnel = replace(starts("dead"), latency=5)
    network, a, dead, new = mesh(
        CLEAN, a={TUNNEL: tunnel}, dead={TUNNEL: TunnelConfig()}, new={TUNNEL: TunnelConfig()}
    )
    dead.kill()
    traffic = Traffic(network, a, new)
    traffic.offer(50, 1200, 2)
    network.run(2)
    turn(a, "new")
    network.run(2)
    assert_intact(traffic)
    assert traffic.loss() == 0


def test_a_relay_that_becomes_the_destination_delivers_nothing_that_it_passed_on():
    chain = started(MILD)
    source, relay, destination = chain.line
    numbers = []
    relay.on_delivery = destination.on_delivery = lambda arrival: numbers.append(arrival.message[:6])
    traffic = Traffic(chain, source, source)
    traffic.offer(100, 1200, 4)
    chain.run(2)
    change_tunnel(relay, next=())
    chain.run(4)
    assert 0.9 * len(traffic.sent) < len(numbers) == len(set(numbers))


def test_a_removed_tunnel_frees_all_that_it_held():
    chain, _ = with_a_backlog()
    for host in chain.line:
        assert host.status().memory_bytes > 0
        host.reconfigure(replace(host.config, tunnels={}))
        assert host.status().memory_bytes == 0
        assert host.node.drained
