"""Reliable streams through real protocol nodes, in virtual time."""

import pytest

from bncd.lab.wire import WireModel
from bncd.reliable.messages import Reason
from bncd.reliable.stream import KEEPALIVE_SECONDS
from tests.protocol.rig import CLEAN, HARSH, MILD, started
from tests.protocol.tcp import Pair, ip_mesh, line
from tests.reliable.support import Application, NodeEnd, noise, run_until

RATE = 125_000


def ends_of(network, near="a", far="z"):
    return NodeEnd(network, network.hosts[near]), NodeEnd(network, network.hosts[far])


def download(near, far, size, way="z"):
    far.serve = lambda _: Application(far, noise(size))
    return near.open(way=way)


def assert_finishes(network, client, size, most_seconds):
    run_until(network, lambda: client.outcome is not None, most_seconds)
    assert client.outcome == Reason.FINISHED
    assert client.received == noise(size)


@pytest.mark.parametrize(
    ("model", "hops", "share"),
    [(WireModel(HARSH, RATE, 0.005), 2, 0.36), (WireModel(MILD, RATE, 0.3, queue_packets=200), 1, 0.6)],
    ids=["harsh", "long"],
)
@pytest.mark.slow
def test_a_download_fills_the_path(model, hops, share):
    graph = ip_mesh(line(model, hops))
    client = download(*ends_of(graph), 2_000_000)
    graph.run(8)
    before = len(client.received)
    graph.run(6)
    assert len(client.received) - before > share * RATE * 6
    assert noise(2_000_000).startswith(client.received)


@pytest.mark.slow
def test_many_downloads_shed_nothing_and_a_call_beside_them_stays_quick():
    graph = ip_mesh(line(WireModel(CLEAN, RATE, 0.005), 2))
    pair = Pair(graph)
    near, far = ends_of(graph)
    for _ in range(50):
        download(near, far, 100_000)
    graph.run(7)  # the links build a queue while they find their rate
    call = pair.call(2)
    graph.run(3)
    assert call.loss == 0
    assert call.trip() < 0.15
    assert graph.hosts["z"].status().tunnels[0].counters.shed == 0
    assert far.table.resent_bytes < 0.05 * RATE * 10  # the new links lose some of the first burst


@pytest.mark.parametrize("seed", [1, 2])
def test_a_stream_outlasts_the_death_of_its_relay(seed):
    graph = ip_mesh(dict.fromkeys(["ab", "bz", "ac", "cz"], WireModel(MILD, RATE, 0.005)), seed)
    client = download(*ends_of(graph), 400_000)
    run_until(graph, lambda: len(client.received) > 100_000, 10)
    graph.hosts[max("bc", key=lambda relay: graph.ways[relay, "a"].bytes)].kill()
    assert_finishes(graph, client, 400_000, 15)


@pytest.mark.parametrize("is_mesh", [False, True], ids=["chain", "mesh"])
@pytest.mark.many_cases
def test_a_stream_outlasts_an_outage_of_minutes(is_mesh):
    if is_mesh:
        network, names = ip_mesh(line(WireModel(MILD, RATE, 0.005), 2)), "abz"
    else:
        network, names = started(MILD, rate=RATE), ("n0", "n1", "n2")
    client = download(*ends_of(network, names[0], names[2]), 300_000, "z" if is_mesh else "")
    network.run(1.5)
    network.cut(*names[1:])
    network.run(180)
    assert 0 < len(client.received) < 300_000
    network.cut(*names[1:], down=False)
    assert_finishes(network, client, 300_000, 30)


@pytest.mark.parametrize("restarts", "az")
def test_a_restart_in_mid_stream_is_a_failure_at_the_other_end(restarts):
    graph = ip_mesh(line(WireModel(MILD, RATE, 0.005), 2))
    near, far = ends_of(graph)
    client = download(near, far, 2_000_000)
    graph.run(1.5)
    gone, left = (near, far.served[0]) if restarts == "a" else (far, client)
    gone.restart()
    run_until(graph, lambda: left.outcome is not None, KEEPALIVE_SECONDS + 10)
    assert left.outcome == Reason.FORGOTTEN


def test_a_stream_crosses_a_link_of_ten_kilobits():
    chain = started(hops=1, rate=1250)
    chain.run(5)
    assert_finishes(chain, download(*ends_of(chain, "n0", "n1"), 10_000, ""), 10_000, 40)


def assert_answered_within(network, near, far, way, most_seconds):
    far.serve = lambda _: Application(far, noise(3000))
    assert_finishes(network, near.open(b"request", way), 3000, most_seconds)
    assert far.served[0].received == b"request"


@pytest.mark.parametrize(("idle", "most_seconds"), [(0, 9), (10, 3)], ids=["at the start", "later"])
def test_the_first_piece_crosses_a_chain_that_is_longer_than_the_latency(idle, most_seconds):
    chain = started(rate=RATE, delay=0.6, latency=1.0)
    chain.run(idle)
    assert_answered_within(chain, *ends_of(chain, "n0", "n2"), "", most_seconds)


@pytest.mark.parametrize("delays", [(0.6, 0.6), (0.005, 1.2), (1.2, 0.005)], ids=str)
def test_the_first_piece_crosses_a_mesh_that_is_longer_than_the_latency(delays):
    edges = {edge: WireModel(CLEAN, RATE, delay) for edge, delay in zip(["ab", "bz"], delays, strict=True)}
    graph = ip_mesh(edges, latency=1.0)
    assert_answered_within(graph, *ends_of(graph), "z", 10)
