from dataclasses import replace
from ipaddress import ip_address

import pytest

from bncd.lab.chain import KEY
from bncd.lab.graph import Graph
from bncd.lab.host import PORT
from bncd.lab.wire import WireModel
from bncd.protocol.config import LinkConfig, Route
from bncd.protocol.discovery import Speaker
from tests.protocol.rig import HARSH

SOURCE = ip_address("fe80::1")
OTHER_KEY = bytes(reversed(KEY))


@pytest.fixture
def graph():
    """Two members in earshot that know nothing of each other."""
    graph = Graph({})
    graph.add_member("shed"), graph.add_member("barn")
    graph.connect("shed", "barn", WireModel(HARSH, 100_000, 0.005))
    graph.start()
    return graph


def announcement(graph, name):
    return graph.hosts[name].node.discovery.announcement(SOURCE, PORT)


def hear(graph, name, packet, sender, source=SOURCE, shares_network=False):
    speaker = Speaker(source, Route((sender, 1)), lambda _: shares_network)
    return graph.hosts[name].node.discovery.hear(packet, speaker, graph.now)


def links(graph, name):
    return [link.peer for link in graph.hosts[name].status().links]


@pytest.mark.parametrize("hearers", [["shed"], ["shed", "barn", "shed"]])
def test_two_members_get_one_link_which_takes_the_others_name(graph, hearers):
    for name in hearers:
        (other,) = graph.hosts.keys() - {name}
        assert hear(graph, name, announcement(graph, other), other)
    graph.run(4)
    assert (links(graph, "shed"), links(graph, "barn")) == (["barn"], ["shed"])
    graph.hosts["barn"].kill()
    graph.run(62)
    assert links(graph, "shed") == []


@pytest.mark.parametrize("is_one_network", [True, False])
def test_a_neighbour_that_is_also_a_peer_has_one_link_on_each_network(graph, is_one_network):
    def announce(seconds):
        for name, other in [("shed", "barn"), ("barn", "shed")] * seconds:
            hear(graph, name, announcement(graph, other), other, shares_network=is_one_network)
            graph.run(0.5)

    announce(3)
    graph.connect("shed", "barn/4", WireModel(HARSH, 100_000, 0.005))
    shed = graph.hosts["shed"]
    shed.reconfigure(replace(shed.config, peers={"barn/4": shed.config.callers}))
    announce(5)
    for _ in range(5):
        announce(1)
        assert (len(links(graph, "shed")), len(links(graph, "barn"))) == (
            (1, 1) if is_one_network else (2, 2)
        )
    graph.ways["shed", "barn/4"].down = graph.ways["barn", "shed/4"].down = True
    announce(10)
    assert graph.mesh("shed").link_to("barn").name == "barn"


def test_only_anothers_announcement_under_the_key_and_from_its_own_address_draws_a_call(graph):
    packet = announcement(graph, "barn")
    assert b"barn" not in packet
    assert packet != announcement(graph, "barn")
    assert not hear(graph, "shed", packet, "barn", source=ip_address("fe80::2"))
    assert not any(hear(graph, "shed", packet[:length], "barn") for length in range(len(packet)))
    assert hear(graph, "shed", announcement(graph, "shed"), "shed")

    shed = graph.hosts["shed"]
    shed.reconfigure(replace(shed.config, callers=LinkConfig((OTHER_KEY,))))
    assert not hear(graph, "shed", packet, "barn")
    assert links(graph, "shed") == []
    shed.reconfigure(replace(shed.config, callers=LinkConfig((OTHER_KEY, KEY))))
    assert hear(graph, "shed", packet, "barn")
    assert links(graph, "shed") == ["caller-1"]
