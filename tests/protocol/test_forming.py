"""How soon members that discover each other form a mesh on the worst links, and that it then holds."""

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, TunnelConfig
from bncd.protocol.wire.packets import NO_INDEX, Kind, prefix
from tests.protocol.rig import CLEAN, HARSH, drops, logged

TUNNELS = {"a": {TUNNEL: TunnelConfig(to=("z",), starts=True)}, "z": {TUNNEL: TunnelConfig(ending=Ending())}}
# Discovered links use IPv6, whose header takes as long as 20 more bytes.
SLOW = WireModel(CLEAN, 1250, 0.005, queue_packets=50, access=20 / 1250)
KEYS = pytest.mark.parametrize("invited", [False, True], ids=["shared key", "invited"])


def formed(edges, model, seed, invited):
    """Returns the mesh, and the time until `a` has had an echo from `z`."""
    graph = Graph(dict.fromkeys(edges, model), seed, tunnels=TUNNELS, discover=True, invited=invited)
    for host in graph.hosts.values():
        graph.at(graph.rng.uniform(0, 0.3), host.start)
    pings = Traffic(graph, graph.hosts["a"], graph.hosts["z"], echo=True)
    while not pings.arrived and graph.now < 40:
        is_known = graph.hosts["a"].node and "z" in graph.mesh("a").members
        if is_known:
            pings.send(84)
        graph.run(1 if is_known else 0.1)
    return graph, graph.now


def ping_loss(graph, count, interval):
    graph.run(5)
    pings = Traffic(graph, graph.hosts["a"], graph.hosts["z"], echo=True)
    pings.offer(1 / interval, 84, count * interval)
    graph.run(count * interval + 5)
    assert not [line for host in graph.hosts.values() for line in logged(host, " left")]
    return pings.loss()


@KEYS
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_five_members_on_idle_harsh_links(seed, invited):
    graph, seconds = formed(["ab", "bc", "cd", "dz"], WireModel(HARSH, 250_000, 0.005), seed, invited)
    assert seconds < 4
    assert ping_loss(graph, 5, 13) == 0


@KEYS
@pytest.mark.slow
def test_two_members_on_a_link_of_10_kbit(invited):
    runs = [formed(["az"], SLOW, seed, invited) for seed in range(10)]
    *usual, slowest = sorted(seconds for _, seconds in runs)
    assert max(usual) < 17
    assert slowest < 20
    # Both call at once, and the handshakes end seconds apart.
    assert not any("unknown_session" in drops(host) for graph, _ in runs for host in graph.hosts.values())
    assert max(ping_loss(graph, 30, 1) for graph, _ in runs) <= 0.04


def test_a_call_that_a_long_burst_has_ended_is_soon_made_again():
    graph = Graph({"az": WireModel(CLEAN, 250_000, 0.005)}, discover=True)
    response = prefix(NO_INDEX) + bytes([Kind.RESPONSE])
    for way in graph.ways.values():
        way.tamper = lambda packet: [] if packet.startswith(response) else [(0, packet)]
    graph.start()
    graph.run(3)
    assert set(graph.mesh("a").members) == {"a"}
    for way in graph.ways.values():
        way.tamper = None
    graph.run(1)
    assert set(graph.mesh("a").members) == {"a", "z"}
