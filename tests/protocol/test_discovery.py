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


def strangers(seed=1):
    """Two members in earshot that know nothing of each other."""
    graph = Graph({}, seed)
    graph.add_member("shed"), graph.add_member("barn")
    graph.connect("shed", "barn", WireModel(HARSH, 100_000, 0.005))
    graph.start()
    return graph


@pytest.fixture
def graph():
    return strangers()


def announcement(graph, name):
    return graph.hosts[name].node.discovery.announcement(SOURCE, PORT)


def hear(graph, name, packet, sender, source=SOURCE, shares_network=False):
    speaker = Speaker(source, Route((sender, 1)), lambda _: shares_network)
    return graph.hosts[name].node.discovery.hear(packet, speaker, graph.now)


def announce(graph, seconds, is_one_network):
    for name, other in [("shed", "barn"), ("barn", "shed")] * seconds:
        hear(graph, name, announcement(graph, other), other, shares_network=is_one_network)
        graph.run(0.5)


def list_as_peer(graph, delay):
    graph.connect("shed", "barn/4", WireModel(HARSH, 100_000, delay))
    shed = graph.hosts["shed"]
    shed.reconfigure(replace(shed.config, peers={"barn/4": shed.config.inbound_link}))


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
    announce(graph, 3, is_one_network)
    list_as_peer(graph, delay=0.005)
    announce(graph, 5, is_one_network)
    for _ in range(5):
        announce(graph, 1, is_one_network)
        assert (len(links(graph, "shed")), len(links(graph, "barn"))) == (
            (1, 1) if is_one_network else (2, 2)
        )
    graph.ways["shed", "barn/4"].down = graph.ways["barn", "shed/4"].down = True
    announce(graph, 10, is_one_network)
    assert graph.mesh("shed").link_to("barn").name == "barn"


def test_no_dead_link_is_left_when_a_peers_link_takes_over_the_way_that_was_discovered():
    """That happens if the peer's address answers more slowly than the discovered link comes back."""
    addresses = set()
    for seed in range(30):
        graph = strangers(seed)
        announce(graph, 3, is_one_network=True)
        list_as_peer(graph, delay=0.1)
        announce(graph, 12, is_one_network=True)
        assert (links(graph, "shed"), links(graph, "barn")) == (["barn/4"], ["shed"])
        addresses.add(graph.hosts["shed"].status().links[0].address)
    assert addresses == {f"barn:{PORT}", f"barn/4:{PORT}"}


def test_only_anothers_announcement_under_the_key_and_from_its_own_address_draws_a_call(graph):
    packet = announcement(graph, "barn")
    assert b"barn" not in packet
    assert packet != announcement(graph, "barn")
    assert not hear(graph, "shed", packet, "barn", source=ip_address("fe80::2"))
    assert not any(hear(graph, "shed", packet[:length], "barn") for length in range(len(packet)))
    assert hear(graph, "shed", announcement(graph, "shed"), "shed")

    shed = graph.hosts["shed"]
    shed.reconfigure(replace(shed.config, inbound_link=LinkConfig((OTHER_KEY,))))
    assert not hear(graph, "shed", packet, "barn")
    assert links(graph, "shed") == []
    shed.reconfigure(replace(shed.config, inbound_link=LinkConfig((OTHER_KEY, KEY))))
    assert hear(graph, "shed", packet, "barn")
    assert links(graph, "shed") == ["caller-1"]
