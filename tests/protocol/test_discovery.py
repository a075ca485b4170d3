from dataclasses import replace
from ipaddress import ip_address

import pytest

from bncd.lab.chain import KEY
from bncd.lab.graph import Graph
from bncd.lab.host import PORT
from bncd.lab.wire import WireModel
from bncd.protocol.config import LinkConfig, Route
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


def hear(graph, name, packet, sender, source=SOURCE):
    return graph.hosts[name].node.discovery.hear(packet, source, Route((sender, 1)), graph.now)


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
