"""Multicast among whole members, in virtual time."""

from itertools import combinations
from random import Random

import pytest

from bncd.lab.graph import grid, ring
from bncd.lab.wire import WireModel
from bncd.multicast.envelope import Envelope
from bncd.multicast.forwarder import Forwarder, Loss
from bncd.multicast.ration import MESSAGE_COST, Ration
from bncd.multicast.tree import FAN_OUT, edges_among
from bncd.protocol.config import NodeConfig
from bncd.protocol.node import Node
from bncd.protocol.wire.rules import ANY, Service
from bncd.protocol.wire.statements import Grant
from tests.protocol.rig import CLEAN, LINK, RATE
from tests.protocol.sealing.test_rules import publish, rule
from tools.mesh.crowd import RADIO, air_share
from tools.mesh.multicast import LOSSY, MOST_AIR, TUNNEL, Members

CABLE = WireModel(CLEAN, RATE, 0.005)


def accepted(members):
    hosts = [members.graph.hosts[name] for name in members.forwarders]
    return sum(host.status().tunnels[0].counters.accepted for host in hosts)


def test_each_member_hears_every_other_once_on_few_streams_and_then_all_rest():
    members = Members(dict.fromkeys(grid(9), LOSSY), relays=["n4"])
    names = list(members.forwarders)
    for name in names:
        members.send(name, name.encode())
    members.graph.run(5)
    for name in names:
        assert sorted(members.heard[name]) == [(other, other.encode()) for other in names if other != name]
        assert members.streams(name) < len(names)

    before = accepted(members)
    members.send("n0", b"again")
    members.graph.run(0.5)
    assert accepted(members) - before == len(names) - 1
    members.graph.run(2)
    nodes = [host.node for host in members.graph.hosts.values()]
    assert all(source.is_resting for node in nodes for source in node._streams.sources.values())


@pytest.mark.parametrize("dead", ["n1", "n2", "n3"])
def test_a_message_gets_round_a_member_that_has_just_died(dead):
    members = Members(dict.fromkeys(ring(4), CABLE))
    members.send("n0", b"first")
    members.graph.run(0.5)
    members.graph.hosts[dead].kill()
    members.send("n0", b"second")
    members.graph.run(2)
    for name in {"n1", "n2", "n3"} - {dead}:
        assert members.heard[name] == [("n0", b"first"), ("n0", b"second")]


def test_a_chatty_member_takes_neither_the_air_nor_the_turn_of_another():
    members = Members(dict.fromkeys(combinations("abcd", 2), RADIO), discover=True)
    members.graph.run(3)
    members.offer("a", bytes(1400), 100, 6)
    members.graph.run(4)  # in which the tree's links are measured
    members.offer("b", b"quiet", 5, 2)
    assert MOST_AIR / 3 < air_share(members.graph, 2) < MOST_AIR
    assert members.heard["d"].count(("b", b"quiet")) == 10
    assert members.losses[Loss.RATE] > 300


def test_only_those_whom_the_rules_let_the_origin_reach_are_sent_it():
    grants = {name: Grant(groups=("barns",)) for name in "cd"}
    members = Members(dict.fromkeys(["ab", "bc", "cd"], CABLE), invited=grants)
    publish(members.graph, rule("a", "barns", Service.HOST), rule(ANY, ANY, Service.APPS))
    members.send("a", b"news"), members.send("d", b"answer")
    members.graph.run(1)
    assert dict(members.heard) == {"c": [("a", b"news")], "d": [("a", b"news")]}
    assert members.losses == {Loss.NOBODY: 1}

    envelope = signed(members, "c", b"unwanted")
    assert members.forwarders["d"].receive("c", [envelope.pack()], members.graph.now) == []
    assert members.losses[Loss.RULES] == 1


def signed(members, name, content, tunnel=TUNNEL):
    node = members.graph.hosts[name].node
    envelope = Envelope(node.mesh.topology.here, 7, content)
    return envelope._replace(signature=node.trust.keys.signing.sign(envelope.signed_bytes(tunnel)))


def test_an_invited_member_cannot_forge_alter_or_repeat_what_it_passes_on():
    members = Members(dict.fromkeys(["ab", "bc"], CABLE), invited=True)
    true = signed(members, "a", b"true")
    false = [
        true._replace(content=b"false"),
        true._replace(number=8),
        true._replace(signature=b""),
        signed(members, "a", b"true", "another tunnel"),
        signed(members, "b", b"true")._replace(origin=true.origin),
    ]
    heard = []
    for message in *(each.pack() for each in (*false, true, true)), true.pack()[:9]:
        heard += members.forwarders["c"].receive("b", [message], members.graph.now)
        members.graph.run(1.1)
    assert heard == [("a", b"true")]
    assert members.losses == {Loss.UNPROVEN: len(false), Loss.DUPLICATE: 1, Loss.MALFORMED: 1}


def test_a_node_that_is_no_member_takes_none():
    losses, node = [], Node(NodeConfig(LINK), 0, Random(1).randbytes)
    forwarder = Forwarder(node, TUNNEL, lambda loss, *_: losses.append(loss), 0)
    assert forwarder.receive("", [Envelope(bytes(8), 1, b"stray").pack()], 0) == []
    assert losses == [Loss.UNPROVEN]


@pytest.mark.parametrize("seed", range(20))
def test_any_audience_gets_a_tree_of_its_own(seed):
    rng, nodes = Random(seed), [bytes([number]) for number in range(30)]
    parents = {node: rng.choice(nodes[:place]) if place else None for place, node in enumerate(nodes)}
    audience = set(rng.sample(nodes, rng.randint(2, 30)))
    edges = list(edges_among(parents, audience))
    reached = {min(audience)}
    for _ in audience:
        reached |= {node for edge in edges if reached & set(edge) for node in edge}
    assert (reached, len(edges)) == (audience, len(audience) - 1)


def test_members_around_a_bare_relay_share_the_copies():
    leaves = [bytes([number]) for number in range(249)]
    ends = [
        end for edge in edges_among({b"hub": None} | dict.fromkeys(leaves, b"hub"), leaves) for end in edge
    ]
    assert max(map(ends.count, leaves)) == FAN_OUT + 1


def test_a_ration_gives_the_quiet_all_and_the_others_equal_parts_of_the_rest():
    ration, passed = Ration(), dict.fromkeys([b"quiet", b"loud", b"louder"], 0)
    for tick in range(20_000):
        for origin, every in zip(passed, (50, 2, 1), strict=True):
            if tick % every == 0 and ration.take(origin, 0, 10 * MESSAGE_COST, tick / 100):
                passed[origin] += tick >= 10_000
    assert list(passed.values()) == pytest.approx([200, 400, 400], abs=2)


def test_a_fall_of_the_rate_silences_nobody_for_long():
    ration = Ration()
    while ration.take(b"loud", 0, 100 * MESSAGE_COST, 0):
        pass
    assert any(ration.take(b"loud", 0, MESSAGE_COST, second) for second in range(3))
