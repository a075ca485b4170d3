"""Many peers and tunnels on one node, and changing them while it runs."""

from dataclasses import replace

import pytest

from bncd.lab.chain import KEY, TUNNEL, Traffic
from bncd.protocol.config import Route, TunnelConfig
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    LINK,
    MILD,
    RATE,
    assert_intact,
    change_links,
    change_tunnel,
    drops,
    logged,
    mesh,
    offer,
    started,
    starts,
)

NEW_KEY = b"n" * 32


def test_tunnels_in_both_directions_share_one_link():
    network, a, b, c = mesh(
        MILD,
        a={"east": starts("b"), "west": TunnelConfig()},
        b={"east": TunnelConfig(("c",)), "west": TunnelConfig(("a",))},
        c={"east": TunnelConfig(), "west": starts("b")},
    )
    traffics = [Traffic(network, a, c, "east"), Traffic(network, c, a, "west")]
    for traffic in traffics:
        traffic.offer(250, 1200, 4)
    network.run(6)
    assert [traffic.loss() for traffic in traffics] == [0, 0]
    assert [[link.peer for link in host.status().links] for host in (a, b, c)] == [["b"], ["c", "a"], ["b"]]


def test_a_peer_that_called_in_before_its_name_resolved_ends_up_with_one_link():
    network, a, b = mesh(CLEAN, a={"east": starts("b"), "west": TunnelConfig()}, b={"east": TunnelConfig()})
    b.config = replace(b.config, peers={"a": LINK}, tunnels=b.config.tunnels | {"west": starts("a")})
    b.reconfigure(b.config)
    traffics = [Traffic(network, a, b, "east"), Traffic(network, b, a, "west")]
    network.run(1)
    for traffic in traffics:
        traffic.offer(50, 1200, 2)
    network.run(4)
    assert [traffic.loss() for traffic in traffics] == [0, 0]
    assert [link.peer for link in b.status().links] == ["a"]


def test_a_name_that_resolves_to_another_node_is_followed():
    network, a, b, c = mesh(CLEAN, a={"t": starts("b")}, b={"t": TunnelConfig()}, c={"t": TunnelConfig()})
    traffic = Traffic(network, a, c, "t")
    traffic.offer(50, 1200, 5)
    network.run(1)
    a.node.locate("b", Route(("c", c.port)), network.now)
    network.run(5)
    assert traffic.loss(since=2.5) == 0
    assert b.status().tunnels[0].counters.delivered <= 51


@pytest.mark.slow
def test_bulk_flows_share_a_link_evenly_and_do_not_starve_a_control_flow():
    passing, ending = (
        dict.fromkeys(("one", "two", "control"), config) for config in (TunnelConfig(("d",)), TunnelConfig())
    )
    network, a, b, _, d = mesh(
        MILD, a={"one": starts("c"), "control": starts("c")}, b={"two": starts("c")}, c=passing, d=ending
    )
    one, two, control = (
        Traffic(network, a, d, "one"),
        Traffic(network, b, d, "two"),
        Traffic(network, a, d, "control"),
    )
    one.offer(600, 1200, 10)
    two.offer(300, 1200, 10)
    control.offer(20, 100, 10)
    network.run(12)
    assert control.loss() == 0
    assert control.delay(0.95) < 0.15
    shares = [len(traffic.arrived) * 1200 / 10 / RATE for traffic in (one, two)]
    assert min(shares) > 0.33


@pytest.mark.slow
def test_a_key_is_replaced_node_by_node_without_losing_a_datagram():
    chain = started(MILD, 3)
    traffic = offer(chain, 0.5, 13, echo=True)
    for keys in [(KEY, NEW_KEY), (NEW_KEY, KEY), (NEW_KEY,)]:
        for host in chain.line:
            chain.run(1)
            change_links(host, keys=keys)
    chain.run(4)
    assert_intact(traffic)
    assert traffic.loss() == 0


def test_a_key_that_is_taken_away_stops_working_at_once():
    chain = started(hops=1)
    traffic = offer(chain, 0.1, 3)
    chain.run(1)
    change_links(chain.line[1], keys=(NEW_KEY,))
    chain.run(3)
    assert traffic.loss(since=1.5) == 1


def test_a_peer_with_a_key_of_its_own_is_known_by_it():
    chain = started(hops=1)
    source, destination = chain.line
    own = replace(LINK, keys=(NEW_KEY,))
    destination.kill()
    destination.config = replace(destination.config, peers={"roof": own})
    destination.start()
    change_links(source, keys=(NEW_KEY,))
    traffic = offer(chain, 0.1, 4)
    chain.run(5)
    assert traffic.loss(since=2) == 0
    assert [(link.peer, link.up) for link in destination.status().links] == [("roof", True)]


def test_changing_one_tunnel_does_not_disturb_another():
    network, a, b = mesh(
        MILD,
        a={"kept": starts("b"), "changed": starts("b")},
        b={"kept": TunnelConfig(), "changed": TunnelConfig()},
    )
    kept, changed = Traffic(network, a, b, "kept"), Traffic(network, a, b, "changed")
    for traffic in kept, changed:
        traffic.offer(100, 1200, 5)
    for host in a, b:
        network.run(1)
        change_tunnel(host, "changed", latency=0.5)
    network.run(5)
    assert kept.loss() == changed.loss() == changed.duplicates == 0


def test_a_routing_loop_dies_out():
    network, a, b, _ = mesh(
        CLEAN, a={TUNNEL: starts("b")}, b={TUNNEL: TunnelConfig(("c",))}, c={TUNNEL: TunnelConfig(("b",))}
    )
    Traffic(network, a, b).offer(20, 1200, 1)
    network.run(3)
    assert drops(b)["loop"]
    assert logged(b, "form a loop")
    a.kill()
    network.run(150)
    assert [host.status().tunnels[0].flows for host in list(network.hosts.values())[1:]] == [0, 0]


def test_reloads_at_the_destination_deliver_nothing_twice_and_lose_nothing():
    chain = started(MILD)
    for way in chain.forward:
        way.tamper = lambda packet: [(chain.rng.uniform(0, 0.02), packet)]
    traffic = offer(chain, 0.4, 5)
    for step in range(40):
        chain.run(0.1)
        change_tunnel(chain.line[-1], ordered=step % 2 == 1)
    chain.run(3)
    assert (traffic.loss(), traffic.duplicates) == (0, 0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.many_cases
def test_a_new_mtu_reaches_the_peer_however_lossy_the_link(seed):
    chain = started(HARSH, 1, seed=seed, link={"mtu": 600})
    offer(chain, 0.2, 4)
    for host in chain.line:
        chain.run(1)
        change_links(host, mtu=1400)
    chain.run(2)
    assert [host.status().links[0].mtu for host in chain.line] == [1400, 1400]


def test_a_backoff_ends_when_feedback_is_turned_off():
    chain = started(hops=1)
    offer(chain, 0.8, 4)
    chain.forward[0].change(rate=RATE / 2)
    chain.run(4)
    assert chain.line[0].status().links[0].rate < 0.7 * RATE
    change_links(chain.line[0], feedback=False)
    assert chain.line[0].status().links[0].rate == pytest.approx(RATE)
