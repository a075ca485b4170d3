"""Many members on one network: few links, little air, and routes that are still direct."""

from dataclasses import replace
from itertools import combinations
from random import Random

import pytest

from bncd.lab.air import Fades
from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.lab.wire import wifi
from bncd.protocol.config import FEW_NEIGHBOURS, Ending, TunnelConfig
from bncd.protocol.discovery import local_links
from bncd.protocol.discovery.choice import can_do_without
from bncd.protocol.mesh.topology import Topology
from bncd.protocol.status import LinkState, MappedLink
from bncd.protocol.wire import flooding
from bncd.protocol.wire.records import Record
from tests.protocol.rig import logged
from tools.mesh import crowd

SOURCE_AND_SINKS = {name: {TUNNEL: TunnelConfig(ending=Ending())} for name in "abcdefghij"}


def started(edges, seed=1, **how):
    graph = Graph(edges, seed, discover=True, **how)
    graph.start()
    crowd.seconds_to_agree(graph, 10)
    return graph


def clique(names, model=crowd.RADIO):
    return dict.fromkeys(combinations(names, 2), model)


def stream(graph, source, destination):
    host = graph.hosts[source]
    tunnel = TunnelConfig(to=(destination,), starts=True, paths=1)
    host.reconfigure(replace(host.config, tunnels={TUNNEL: tunnel}))
    return Traffic(graph, host, graph.hosts[destination])


def route_in_use(graph, source):
    return max(graph.hosts[source].status().tunnels[0].paths, key=lambda path: path.share).name


@pytest.mark.slow
def test_twice_the_members_take_twice_the_air_and_the_links():
    few, many = (crowd.measure(crowd.gather(members, seed=1), idle_seconds=15) for members in (10, 20))
    for figures in few, many:
        assert figures.holds()
        assert figures.links <= FEW_NEIGHBOURS * figures.members
    assert many.idle_air < 2.4 * few.idle_air
    assert many.start_air_seconds < 1


@pytest.mark.parametrize("fate", ["mostly lost", "late", "dropped"])
def test_a_crowd_holds_and_notices_a_death_whatever_an_access_point_does_to_announcements(fate):
    graph = crowd.gather(7, seed=1, group_loss=0.8 if fate == "mostly lost" else 0)
    for way in graph.ways.values() if fate == "late" else ():
        way.tamper_multicast = lambda packet: [(graph.rng.uniform(0.1, 1), packet)]
    graph.start()
    crowd.seconds_to_agree(graph, 10)
    for way in graph.ways.values() if fate == "dropped" else ():
        way.tamper_multicast = lambda _: []
    graph.run(20)
    assert not crowd.departures(graph)
    graph.hosts["n0"].kill()
    crowd.seconds_to_agree(graph, crowd.MOST_NOTICING_SECONDS)


def test_a_crowd_on_a_slow_channel_soon_falls_quiet():
    graph = started(clique("abcdefghij", wifi(1, 0.2)))
    graph.run(20 - graph.now)
    assert crowd.air_share(graph, 10) < 0.05


def test_the_fades_of_idle_links_in_a_crowd_are_no_news():
    graph = started(clique("abcdefgh", wifi(24, 0.3, Fades(8, 3))))
    graph.run(10)
    records = graph.hosts["a"].status().mesh.records
    graph.run(20)
    assert graph.hosts["a"].status().mesh.records - records < 20
    assert not crowd.departures(graph)


def test_two_groups_that_one_pair_joins_become_one_mesh():
    for seed in range(3):
        graph = Graph(clique("abcde") | clique("fghij") | {("a", "f"): crowd.RADIO}, seed, discover=True)
        graph.cut("a", "f")
        graph.start()
        graph.run(3)
        graph.cut("a", "f", down=False)
        crowd.seconds_to_agree(graph, 8)


def test_a_member_that_restarts_is_back_at_once():
    graph = started(clique("abcdefgh"))
    graph.run(5)
    former, graph_links = graph.mesh("a").topology.here, crowd.degrees(graph)
    graph.hosts["a"].start()
    graph.run(1)
    assert all(graph.mesh(name).topology.nodes["a"] != former for name in "bcdefgh")
    assert sum(crowd.degrees(graph).values()) <= sum(graph_links.values()) + 2 * FEW_NEIGHBOURS


def test_a_neighbour_that_hears_nobody_takes_no_place_and_is_answered_ever_more_seldom():
    graph = Graph(clique("abcde"), discover=True)
    for name in "abcd":
        graph.ways[name, "e"].down = True
    graph.start()
    graph.run(60)
    assert crowd.degrees(graph) == dict.fromkeys("abcd", 3) | {"e": 0}
    before = graph.ways["a", "e"].packets
    graph.run(30)
    assert 0 < graph.ways["a", "e"].packets - before < 10


@pytest.mark.slow
def test_traffic_opens_a_direct_link_and_spare_links_close_again(monkeypatch):
    monkeypatch.setattr(local_links, "SPARE_AFTER", 10)
    graph = started(clique("abcdefghij"), tunnels=SOURCE_AND_SINKS)
    graph.run(3)
    far = next(name for name in "bcdefghij" if not graph.mesh("a").link_to(name))
    idle_links = sum(crowd.degrees(graph).values())
    traffic = stream(graph, "a", far)
    traffic.send(200)
    graph.run(3)
    assert not graph.mesh("a").link_to(far)
    traffic.offer(10, 200, 6)
    graph.run(6)
    assert route_in_use(graph, "a") == far
    assert sum(crowd.degrees(graph).values()) <= idle_links + 4

    traffic.offer(60, 1200, 6)
    graph.run(7)
    busy_links = sum(crowd.degrees(graph).values())
    assert crowd.degrees(graph)["a"] == 9
    assert traffic.loss() == 0
    graph.run(20)
    assert sum(crowd.degrees(graph).values()) < busy_links
    assert not [
        line for host in graph.hosts.values() for line in logged(host, "link down") + logged(host, " left")
    ]


@pytest.mark.slow
def test_a_busy_member_finds_the_one_fast_relay_of_a_crowd():
    edges = clique("abcdefgh", wifi(6, 0.1)) | dict.fromkeys([("a", "b"), ("b", "h")], wifi(36, 0.1))
    graph = next(
        graph
        for seed in range(20)
        if not (graph := started(edges, seed, tunnels=SOURCE_AND_SINKS)).mesh("a").link_to("b")
    )
    stream(graph, "a", "h").offer(150, 1200, 25)
    graph.run(25)  # it measures its seven links in turn, and rests some seconds after each
    assert graph.mesh("a").routes("h", [], 1) == [("b", "h")]


def test_a_record_that_one_neighbour_withholds_is_fetched_from_another():
    graph = crowd.gather(10, seed=1)
    graph.start()
    mesh = graph.mesh("n0")
    usual = mesh.on_frame
    mesh.on_frame = lambda link, kind, *rest: kind == flooding.REQUEST or usual(link, kind, *rest)
    graph.run(12)
    numbers = [
        {node: held.number for node, held in graph.mesh(name)._map.held.items()} for name in graph.hosts
    ]
    assert all(each == numbers[0] for each in numbers)


def test_a_node_that_keeps_no_map_cannot_do_without_a_link():
    here, neighbour = bytes(8), b"neighbor"
    topology = Topology(here, {here: Record("", {}, {})}, is_map_client=True)
    assert not can_do_without(topology, neighbour)


def test_members_that_all_close_their_spare_links_at_once_stay_one_mesh():
    link = MappedLink(LinkState.SOUND, 1e6, 0, 0.001)

    def topology(here, edges):
        ends = edges + [edge[::-1] for edge in edges]
        links = {node: {far: link for near, far in ends if near == node} for node in nodes}
        return Topology(here, {node: Record(node.hex(), {}, links[node]) for node in nodes})

    for seed in range(5):
        rng = Random(seed)
        nodes = [rng.randbytes(8) for _ in range(15)]
        edges = [pair for pair in combinations(nodes, 2) if rng.random() < 0.5]
        kept = [(one, other) for one, other in edges if not can_do_without(topology(one, edges), other)]
        assert len(topology(nodes[0], kept).hops) == len(nodes)
        assert len(kept) < 1.5 * len(nodes)
