"""A link is one process of a peer, reached one way."""

from dataclasses import replace

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.wire import WireModel
from bncd.protocol.config import NodeConfig, Rate, Route, TunnelConfig
from tests.protocol.rig import (
    CLEAN,
    LINK,
    MILD,
    RATE,
    assert_intact,
    link_of,
    logged,
    mesh,
    offer,
    record,
    started,
    starts,
)

OWN = replace(LINK, keys=(b"the van's own key, of 32 bytes..",))
SECOND_PROCESSES = pytest.mark.parametrize("says_so", [True, False], ids=["send-only", "second daemon"])


def base_and_van(channel=MILD):
    """The van calls in, and the base knows it by its key. A tunnel runs each way."""
    network, base, van = mesh(channel, base={}, van={})
    ending = {"up": TunnelConfig(), "files": TunnelConfig()}
    base.config = NodeConfig(LINK, {"mobile": OWN}, ending | {"down": starts("mobile")})
    van.config = NodeConfig(OWN, {"base": OWN}, {"up": starts("base"), "down": TunnelConfig()})
    base.start()
    base.node.locate("mobile", None, network.now)
    van.start()
    network.run(1)
    return network, base, van


def another_process(network, tunnels, name="beside"):
    host = network.add_host(name, NodeConfig(OWN, {"base": OWN}, tunnels))
    network.connect(name, "base", WireModel(MILD, RATE, 0.005))
    host.start()
    return host


def sender(network, says_so):
    host = another_process(network, {"files": replace(starts("base"), bulk=says_so)})
    assert host.config.is_send_only == says_so
    return host, Traffic(network, host, network.hosts["base"], "files")


def both_ways(network, base, van, seconds):
    traffics = [Traffic(network, van, base, "up"), Traffic(network, base, van, "down")]
    for traffic in traffics:
        traffic.offer(80, 1200, seconds)
    return traffics


@SECOND_PROCESSES
def test_a_second_process_with_a_peers_key_takes_nothing_from_the_first(says_so):
    network, base, van = base_and_van()
    traffics = both_ways(network, base, van, 7)
    network.run(1)
    sender_host, file = sender(network, says_so)
    file.offer(100, 1200, 2)
    network.run(3)
    assert [link.address for link in base.status().links] == ["van:4256", "beside:4256"]
    sender_host.kill()
    network.run(4)
    assert [traffic.loss() for traffic in (*traffics, file)] == [0, 0, 0]


@SECOND_PROCESSES
def test_a_process_that_comes_during_a_short_outage_does_not_keep_the_link(says_so):
    network, base, van = base_and_van()
    network.ways["van", "base"].down = True
    network.run(2)
    _, file = sender(network, says_so)
    file.offer(100, 1200, 5)
    network.run(1)
    network.ways["van", "base"].down = False
    network.run(1)
    up, down = both_ways(network, base, van, 3)
    network.run(4)
    assert up.loss() == file.loss() == 0
    assert link_of(van, "base").silent_seconds < 1.5
    assert down.loss() == 0


@SECOND_PROCESSES
def test_a_node_that_starts_after_a_sender_gets_the_peers_tunnels(says_so):
    network, base, van = base_and_van()
    van.kill()
    network.run(10)
    sender_host, file = sender(network, says_so)
    file.offer(100, 1200, 3)
    network.run(1)
    van.start()
    if not says_so:  # nothing tells the two apart until the sender has gone
        network.run(3)
        sender_host.kill()
        network.run(1.5)
    network.run(1)
    traffics = both_ways(network, base, van, 2)
    network.run(3)
    assert [traffic.loss() for traffic in (*traffics, file)] == [0, 0, 0]


def test_a_peer_that_restarts_at_another_address_gets_its_tunnels_back():
    network, base, van = base_and_van()
    van.kill()
    successor = another_process(network, van.config.tunnels)
    network.run(2.5)
    traffics = both_ways(network, base, successor, 1)
    network.run(2)
    assert [traffic.loss() for traffic in traffics] == [0, 0]
    assert link_of(base, "mobile").address == "beside:4256"


def two_names():
    ending = {"one": TunnelConfig(), "two": TunnelConfig()}
    network, a, b = mesh(MILD, a={"one": starts("b"), "two": starts("alias")}, b=ending)
    a.node.locate("alias", Route(("b", b.port)), network.now)
    traffics = [Traffic(network, a, b, name, echo=True) for name in ending]
    for traffic in traffics:
        traffic.offer(80, 1200, 3)
    return network, a, b, traffics


def test_two_names_for_one_address_share_a_link_and_each_gets_its_replies():
    network, a, b, traffics = two_names()
    network.run(4)
    assert [traffic.loss() for traffic in traffics] == [0, 0]
    assert len(b.status().links) == len(logged(a, "share one link")) == 1


def test_the_second_name_carries_on_when_the_first_loses_its_address():
    network, a, _, (one, two) = two_names()
    network.run(1)
    a.node.locate("b", None, network.now)
    network.run(4)
    assert_intact(two)
    assert (one.loss(since=2.1), two.loss()) == (1, 0)


@pytest.mark.slow
def test_a_peer_that_moves_to_a_faster_way_is_not_held_to_the_old_rate_and_mtu():
    chain = started(hops=1, rate=1_250_000)
    source, destination = chain.line
    chain.forward[0].change(rate=100_000, mtu=700)
    traffic = chain.traffic()
    traffic.offer(250, 1200, 12)
    chain.run(12)
    link = link_of(source, "n1")
    assert link.mtu <= 700
    assert link.rate < 250_000

    chain.forward[0].change(rate=1_250_000, mtu=1500)
    destination.port, moved_at = 5555, chain.now
    destination.reply(destination.node.flows(TUNNEL)[0], b"from the new address")
    traffic = offer(chain, 0.7, 2)
    chain.run(3)
    assert traffic.loss(since=moved_at + 0.2) == 0
    assert (link_of(source, "n1").address, link_of(source, "n1").mtu) == ("n1:5555", 1500)


@pytest.mark.parametrize("echo", [False, True])
def test_a_removed_address_falls_out_of_use(echo):
    chain = started(CLEAN, 1, link={"rate": Rate(RATE)})
    traffic = offer(chain, 0.1, 8, echo=echo)
    chain.run(1)
    chain.line[0].node.locate("n1", None, chain.now)
    chain.run(1)
    packets = record(chain.forward[0])
    chain.run(7)
    assert traffic.loss(since=1.6) == 1
    assert link_of(chain.line[0], "n1").address is None
    assert echo or not packets  # a node that still has replies to send calls in, like any other
