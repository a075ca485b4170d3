from dataclasses import replace

import pytest

from bncd.lab.chain import KEY
from bncd.lab.graph import Graph
from bncd.lab.host import PORT
from bncd.lab.wire import WireModel
from bncd.protocol.config import MAX_MEMBERS, LinkConfig, Route
from bncd.protocol.wire.packets import Kind
from tests.protocol import keylog
from tests.protocol.rig import CLEAN, HARSH, change_links, logged, record, without

OTHER_KEY = bytes(reversed(KEY))


def strangers(seed=1, channel=HARSH, invited=False, **settings):
    """Two members in earshot that know nothing of each other."""
    edges = {("shed", "barn"): WireModel(channel, 100_000, 0.005)}
    return Graph(edges, seed, link=LinkConfig((KEY,), **settings), invited=invited, discover=True)


def intercept(way):
    """Returns a list that gets the way's announcements, in place of its far end."""
    packets = []
    way.tamper_multicast = lambda packet: packets.append(packet) or []
    return packets


def list_as_peer(graph, delay, is_one_network):
    graph.connect("shed", "barn/4", WireModel(HARSH, 100_000, delay))
    if is_one_network:
        graph.hosts["shed"].discover("to-barn", "barn/4"), graph.hosts["barn"].discover("to-shed", "shed/4")
        intercept(graph.ways["shed", "barn/4"]), intercept(graph.ways["barn", "shed/4"])
    shed = graph.hosts["shed"]
    shed.reconfigure(replace(shed.config, peers={"barn/4": shed.config.inbound_link}))


def links(graph, name):
    return [link.peer for link in graph.hosts[name].status().links]


@pytest.mark.parametrize("is_mutual", [False, True])
def test_two_members_get_one_link_which_takes_the_others_name(is_mutual):
    graph = strangers()
    if not is_mutual:
        intercept(graph.ways["shed", "barn"])
    graph.start()
    graph.run(4)
    assert (links(graph, "shed"), links(graph, "barn")) == (["barn"], ["shed"])
    graph.hosts["barn"].kill()
    graph.run(62)
    assert links(graph, "shed") == []


@pytest.mark.parametrize("is_one_network", [True, False])
def test_a_neighbour_that_is_also_a_peer_has_one_link_on_each_network(is_one_network):
    graph = strangers()
    graph.start()
    graph.run(3)
    list_as_peer(graph, 0.005, is_one_network)
    graph.run(10)
    for _ in range(5):
        graph.run(1)
        assert (len(links(graph, "shed")), len(links(graph, "barn"))) == (
            (1, 1) if is_one_network else (2, 2)
        )
    graph.cut("shed", "barn/4")
    graph.run(15)
    assert graph.mesh("shed").link_to("barn").name == "barn"


@pytest.mark.slow
def test_no_dead_link_is_left_when_a_slower_peers_link_replaces_the_one_that_was_discovered():
    for seed in range(10, 20):
        graph = strangers(seed)
        graph.start()
        graph.run(3)
        list_as_peer(graph, 0.1, is_one_network=True)
        graph.run(20)
        assert (links(graph, "shed"), links(graph, "barn")) == (["barn/4"], ["shed"])


def test_a_member_announces_often_while_it_is_new_and_alone_and_then_once_a_keepalive():
    graph = strangers(channel=CLEAN, keepalive=20)
    announcements = intercept(graph.ways["shed", "barn"])
    graph.hosts["shed"].start()
    graph.run(1)
    assert len(announcements) > 10
    graph.run(10)
    announcements.clear()
    graph.run(100)
    assert len(announcements) == 5


@pytest.mark.parametrize("invited", [False, True])
@pytest.mark.parametrize("recorded", ["announcement", "answer"])
def test_a_recording_draws_no_more_than_its_own_size_and_makes_no_link(recorded, invited):
    graph = strangers(channel=CLEAN, invited=invited)
    shed, barn = graph.hosts["shed"], graph.hosts["barn"]
    announcements, answers = intercept(graph.ways["barn", "shed"]), record(graph.ways["barn", "shed"])
    graph.start()
    graph.run(1)
    barn.kill()
    graph.run(62)
    packet, drawn = (
        (announcements if recorded == "announcement" else answers)[0],
        record(graph.ways["shed", "barn"]),
    )
    for _ in range(3):
        shed.hear(packet, "barn") if recorded == "announcement" else shed.receive(
            packet, Route(("barn", PORT))
        )
        graph.run(20)
    assert sum(map(len, drawn)) <= 3 * len(packet)
    assert links(graph, "shed") == []


@pytest.mark.slow
def test_neighbours_are_not_counted_among_the_callers():
    names = [f"m{number}" for number in range(MAX_MEMBERS - 1)]
    graph = Graph({("hub", name): WireModel(CLEAN, 100_000, 0.005) for name in names})
    for host in graph.hosts.values():
        host.config = replace(host.config, peers={}, routing="kernel")  # no map, to save time
    for name in names:
        graph.discover("hub", name, "eth0")
    graph.start()
    graph.run(1.5)
    assert sum(link.up for link in graph.hosts["hub"].status().links) == len(names)


def test_only_anothers_announcement_under_the_key_and_from_its_own_address_draws_an_answer():
    graph = strangers(channel=CLEAN)
    shed = graph.hosts["shed"]
    graph.add_member("roof")
    graph.connect("shed", "roof", WireModel(CLEAN, 100_000, 0.005))
    shed.discover("to-barn", "roof")
    own, announcements = intercept(graph.ways["shed", "barn"]), intercept(graph.ways["barn", "shed"])
    answers, elsewhere = record(graph.ways["shed", "barn"]), record(graph.ways["shed", "roof"])
    graph.start()
    graph.run(0.2)
    packet = announcements[0]
    assert b"barn" not in packet
    assert len(set(announcements)) == len(announcements) > 1

    shed.hear(packet, "roof")
    for unsound in own[0], *(packet[:length] for length in range(len(packet))):
        shed.hear(unsound, "barn")
    change_links(shed, keys=(OTHER_KEY,))
    shed.hear(packet, "barn")
    graph.run(0.2)
    assert answers == elsewhere == []

    change_links(shed, keys=(OTHER_KEY, KEY))
    shed.hear(packet, "barn")
    graph.run(0.2)
    assert keylog.kind_of(answers[0]) is Kind.COOKIE


def linked(channel=CLEAN, **how):
    graph = strangers(channel=channel, **how)
    graph.start()
    graph.run(8)
    return graph


def is_up(graph, name):
    return any(link.up for link in graph.hosts[name].status().links)


@pytest.mark.parametrize("routing", ["map", "kernel"])
def test_announcements_keep_an_idle_link_alive_with_hardly_a_packet_of_its_own(routing):
    graph = strangers(channel=CLEAN)
    for host in graph.hosts.values():
        host.config = replace(host.config, routing=routing)
    graph.start()
    graph.run(8)
    sent = record(graph.ways["shed", "barn"])
    graph.run(100)
    assert 3 <= len(sent) <= 8
    assert is_up(graph, "shed")
    assert not logged(graph.hosts["shed"], "link down")


def test_an_idle_harsh_link_is_never_down():
    graph = linked(HARSH)
    graph.run(600)
    assert not [line for host in graph.hosts.values() for line in logged(host, "link down")]


@pytest.mark.parametrize("trick", ["played back", "sealed anew"])
def test_the_key_of_announcements_does_not_keep_a_dead_members_link_alive(trick):
    graph = linked(invited=True)
    announcements, barn = intercept(graph.ways["barn", "shed"]), graph.hosts["barn"]
    graph.run(1)
    packet, sealing = announcements[-1], barn.node.discovery._announcements
    true = sealing.open(packet, b"barn", Route(("barn", PORT)), graph.now).announcement
    barn.kill()
    for later in range(14):
        graph.hosts["shed"].hear(packet, "barn")
        graph.run(0.5)
        if trick == "sealed anew":
            packet = sealing.seal(true._replace(number=true.number + 1 + later), b"barn")
    assert not is_up(graph, "shed")
    assert list(graph.mesh("shed").members) == ["shed"]


def test_a_revoked_member_that_goes_on_announcing_has_no_link_and_no_place_on_the_map():
    graph = linked(invited=True)
    graph.ways["shed", "barn"].tamper = without(Kind.REFUSAL)
    graph.tell("shed", graph.owner.revoke("barn"))
    for _ in range(20):
        graph.run(1)
        assert not is_up(graph, "shed")
        assert list(graph.mesh("shed").members) == ["shed"]


@pytest.mark.parametrize(("fault", "seconds"), [("one way", 10), ("only announcements cross", 35)])
def test_a_link_that_carries_nothing_goes_down_at_both_ends_though_announcements_come(fault, seconds):
    graph = linked()
    if fault == "one way":
        graph.ways["shed", "barn"].down = True
    else:
        graph.ways["shed", "barn"].tamper = graph.ways["barn", "shed"].tamper = lambda _: []
    graph.run(seconds)
    assert not is_up(graph, "shed")
    assert not is_up(graph, "barn")
