"""A priority is set at the source alone, and holds on every hop."""

import pytest

from bncd.lab.air import Air, Station
from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.network import Network
from bncd.protocol.config import NodeConfig, Priority, TunnelConfig
from tests.protocol.rig import CLEAN, HARSH, MILD, SIZE, started
from tests.protocol.ways import FOUND, MBIT, goodput, wire


def keep_full(network, pieces, node, tunnel):
    """As a file's sender does: it hands over all that the tunnel has room for."""
    for _ in range(node.room(tunnel, network.now) // SIZE):
        pieces.send(SIZE)


def two_tunnels(camera, flood):
    net = Network(1)
    net.connect("s", "r", wire(12))
    net.connect("r", "d", wire(4))
    first = {
        "camera": TunnelConfig(("r",), True, priority=camera),
        "flood": TunnelConfig(("r",), True, priority=flood),
    }
    net.add_host("s", NodeConfig(FOUND, {"r": FOUND}, first))
    net.add_host("r", NodeConfig(FOUND, {"d": FOUND}, dict.fromkeys(first, TunnelConfig(("d",)))))
    net.add_host("d", NodeConfig(FOUND, {}, dict.fromkeys(first, TunnelConfig())))
    for host in net.hosts.values():
        host.start()
    return net, *(Traffic(net, net.hosts["s"], net.hosts["d"], name) for name in first)


@pytest.mark.parametrize("priorities", [(Priority.HIGH, Priority.NORMAL), (Priority.NORMAL, Priority.BULK)])
@pytest.mark.slow
def test_video_keeps_what_it_needs_at_a_relay_and_a_flood_gets_the_rest(priorities):
    net, camera, flood = two_tunnels(*priorities)
    camera.offer(2.2 * MBIT / SIZE, SIZE, 9)
    flood.offer(4 * MBIT / SIZE, SIZE, 9)
    net.run(11)
    assert camera.loss(since=4) == 0
    assert camera.delay(0.99, since=4) < 0.4
    assert goodput(flood, 4, 9) > 0.6


@pytest.mark.slow
def test_a_flood_of_high_priority_leaves_the_others_a_trickle():
    net, flood, telemetry = two_tunnels(Priority.HIGH, Priority.NORMAL)
    flood.offer(5 * MBIT / SIZE, SIZE, 8)
    telemetry.offer(10, 200, 8)
    net.run(10)
    assert telemetry.loss(since=3) == 0


@pytest.mark.parametrize("channel", [CLEAN, MILD])
@pytest.mark.many_cases
def test_a_file_yields_to_another_process_on_the_same_link(channel):
    net = Network(1)
    station = Station(Air(net.at))
    video, file = TunnelConfig(("d",), True), TunnelConfig(("d",), True, latency=3, bulk=True)
    net.add_host("d", NodeConfig(FOUND, {}, dict.fromkeys(("video", "file"), TunnelConfig()))).start()
    for name, tunnel in (("video", video), ("file", file)):
        net.connect(name, "d", wire(2, 10, channel, queue_packets=200))
        net.ways[name, "d"].wire.station = station
        net.add_host(name, NodeConfig(FOUND, {"d": FOUND}, {name: tunnel}))
    net.hosts["video"].start()
    camera, pieces = (Traffic(net, net.hosts[name], net.hosts["d"], name) for name in ("video", "file"))
    camera.offer_video(0.8 * MBIT, 15)
    net.run(3)
    net.hosts["file"].start()
    while net.now < 17:
        keep_full(net, pieces, net.hosts["file"].node, "file")
        net.run(0.05)
    assert camera.loss(since=1) == 0
    assert camera.delay(0.5, since=3) < 0.1
    assert goodput(pieces, 3, 15) > 0.25


@pytest.mark.parametrize(
    ("channel", "hops", "mbit", "delay", "least_share"),
    [(MILD, 4, 5, 0.005, 0.77), (HARSH, 4, 5, 0.005, 0.43), (MILD, 1, 20, 0.15, 0.75)],
)
@pytest.mark.slow
def test_a_file_alone_does_not_yield_to_the_nodes_own_ticks(channel, hops, mbit, delay, least_share):
    chain = started(channel, hops, rate=mbit * MBIT, delay=delay, latency=3, bulk=True)
    pieces = chain.traffic()
    while chain.now < 12:
        keep_full(chain, pieces, chain.line[0].node, TUNNEL)
        chain.run(0.02)
    assert goodput(pieces, 3, 9) > least_share * mbit


@pytest.mark.slow
def test_a_file_alone_does_not_yield_to_the_queue_of_its_own_search_for_the_rate():
    def share(seed):
        chain = started(MILD, 4, seed=seed, rate=20 * MBIT, link={"rate": None}, latency=3, bulk=True)
        pieces = chain.traffic()
        while chain.now < 18:
            keep_full(chain, pieces, chain.line[0].node, TUNNEL)
            chain.run(0.02)
        return goodput(pieces, 6, 16) / 20

    assert sum(map(share, (1, 2, 3))) / 3 > 0.7
