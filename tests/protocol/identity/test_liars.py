"""An invited mesh, from the side of a member that lies, and of a node that has only the members' secret."""

from dataclasses import replace
from functools import partial
from ipaddress import ip_network

import pytest

from bncd.lab.chain import KEY, TUNNEL
from bncd.protocol import noise, wire
from bncd.protocol.config import Ending, NodeConfig, Route, TunnelConfig
from bncd.protocol.identity import checks, keys
from bncd.protocol.identity.keys import KeyPairs
from bncd.protocol.identity.owner import Owner
from bncd.protocol.mesh.signing import MAX_RUNS, Notary
from bncd.protocol.session import two_way
from bncd.protocol.session.handshake import Call
from bncd.protocol.session.keys import shared_key
from bncd.protocol.wire.flooding import pack_record
from bncd.protocol.wire.packets import MAC_BYTES, NO_INDEX, Cookie, Kind, Message
from bncd.protocol.wire.records import Record
from bncd.protocol.wire.statements import STATEMENT, Author, Grant
from tests.protocol.identity.invited import (
    LAN,
    add_copy,
    address_of,
    deafen,
    feed,
    has_heard,
    invited,
    members,
    send_frame,
)
from tests.protocol.rig import change_links, drops, logged


@pytest.fixture
def counted(monkeypatch):
    """Counts the calls of a module's function from now on."""

    def count(module, name):
        calls, usual = [], getattr(module, name)
        monkeypatch.setattr(module, name, lambda *arguments: calls.append(1) or usual(*arguments))
        return calls

    return count


def node_id(graph, name):
    return graph.hosts[name].node._context.node_id


def signed_by(graph, liar, node, record, number=1000, author=None):
    notary = Notary(graph.hosts[liar].node.trust, node)
    return pack_record(node, number, notary.sign(number, record._replace(author=author or notary.author)))


def claiming(record, addresses=(), offers=()):
    return record._replace(tunnels={TUNNEL: Ending(addresses, offers)}, ranks=bytes(9))


LIES = {
    "another's name": lambda own: own._replace(name="a"),
    "another's address": lambda own: claiming(own, (address_of("a"),)),
    "a network that it may not offer": lambda own: claiming(own, (), (ip_network("0.0.0.0/0"),)),
    "a part of the one that it may": lambda own: claiming(own, (), (next(LAN.subnets()),)),
}


@pytest.mark.parametrize("lie", [*LIES, "another's id", "another's certificate", "no signature", "nothing"])
def test_a_record_counts_only_within_its_certificate(lie):
    graph = invited(["ab", "bx"], invited={"x": Grant(offers=(LAN,))})
    graph.run(5)
    before, x, a = graph.mesh("b").members, node_id(graph, "x"), node_id(graph, "a")
    own = before["x"]
    frames = {name: signed_by(graph, "x", x, change(own)) for name, change in LIES.items()} | {
        "another's id": signed_by(graph, "x", a, own),
        "another's certificate": signed_by(graph, "x", a, claiming(before["a"]), author=before["a"].author),
        "no signature": signed_by(graph, "x", a, before["a"], author=Author(own.author.agreement_key)),
        "nothing": signed_by(graph, "x", x, claiming(own, (), (LAN,))),
    }
    send_frame(graph.hosts["x"], "lie", frames[lie], graph.now)
    graph.run(0.5)
    is_believed = lie == "nothing"
    assert (graph.mesh("a").members != before) == (graph.mesh("b").members != before) == is_believed
    assert ("untrusted" in drops(graph.hosts["b"])) != is_believed
    assert "untrusted" not in drops(graph.hosts["a"])


def test_a_member_that_only_relays_ends_no_tunnel_and_an_honest_one_leaves_out_what_it_may_not_claim():
    graph = invited(["ab", "bx"], invited={"x": Grant(is_relay_only=True)})
    graph.mesh("a").announce(TUNNEL, Ending((address_of("a"), address_of("b")), (LAN,)))
    graph.run(5)
    seen = graph.mesh("b").members
    assert (seen["a"].tunnels, seen["x"].tunnels) == ({TUNNEL: Ending((address_of("a"),))}, {})
    send_frame(
        graph.hosts["x"], "lie", signed_by(graph, "x", node_id(graph, "x"), claiming(seen["x"])), graph.now
    )
    graph.run(0.5)
    assert graph.mesh("b").members["x"].tunnels == {}


def test_recordings_of_a_members_earlier_runs_do_not_take_its_name():
    graph = invited(["ab", "ax", "bx"], ["ba"])
    recordings = {}
    for _ in range(MAX_RUNS + 1):
        graph.run(5)
        recordings[node_id(graph, "a")] = graph.mesh("x")._map.held[node_id(graph, "a")].frame
        graph.hosts["a"].start()
    for number in range(1000, 1012):
        own = graph.mesh("x").members["x"]
        links = own.links | dict.fromkeys(recordings, own.links[node_id(graph, "b")])
        lie = signed_by(graph, "x", node_id(graph, "x"), own._replace(links=links), number)
        for key, frame in (recordings | {"lie": lie}).items():
            send_frame(graph.hosts["x"], key, frame, graph.now)
        graph.run(1)
    assert members(graph, "b") == "abx"
    assert graph.mesh("b").link_to("a").session.peer.node == node_id(graph, "a")
    traffic = feed(graph, "b", "a", 1)
    graph.run(2)
    assert traffic.loss() == 0
    assert not graph.hosts["b"].status().mesh.problems


def test_one_member_cannot_fill_the_map():
    graph = invited(["ab", "bx"])
    ids = [number.to_bytes(4) + node_id(graph, "x")[4:] for number in range(20)]
    for node in ids:
        send_frame(graph.hosts["x"], node, signed_by(graph, "x", node, Record("x", {}, {})), graph.now)
    graph.run(2)
    assert len(graph.mesh("a")._map.held) == 2 + MAX_RUNS
    assert members(graph, "a") == "abx"


@pytest.mark.parametrize("seed", range(3))
def test_a_cloned_card_is_named_by_all_and_takes_nothing_from_the_original(seed):
    graph = invited(["ab", "bc"], ["ba"], seed=seed)
    graph.run(5)
    traffic = feed(graph, "b", "a", 12)
    clone = add_copy(graph, "copy", "a", "c")
    clone.on_delivery = pytest.fail
    graph.run(14)
    assert traffic.loss() == 0
    for host in graph.hosts.values():
        assert logged(
            host, "two nodes have the key of a, one beside b and one beside c, as if a card was cloned"
        )
    clone.kill()
    graph.run(8)
    assert not graph.hosts["b"].status().mesh.problems


def test_neither_a_restart_nor_a_sender_with_the_members_key_looks_like_a_clone():
    graph = invited(["ab"])
    tunnels = {TUNNEL: TunnelConfig(to=("b",), starts=True, bulk=True)}
    add_copy(graph, "s", "a", "a", name="", is_map_client=True, tunnels=tunnels)
    graph.run(4)
    graph.hosts["a"].start()
    graph.run(8)
    traffic = feed(graph, "s", "b", 1)
    graph.run(3)
    assert (traffic.loss(), members(graph, "b")) == (0, "ab")
    assert not [line for host in graph.hosts.values() for line in logged(host, "cloned")]


def foreign_invitation():
    owner, private = Owner(bytes(32), KEY), bytes(range(64))
    return owner.invitation(owner.certify("x", KeyPairs(private).public, Grant()).packed, private)


@pytest.mark.parametrize("discover", [False, True])
@pytest.mark.parametrize("proof", ["none", "none, one way", "another owner's", "a copied certificate"])
def test_the_secret_that_all_share_gets_nobody_a_link(proof, discover):
    graph = invited(["ab", "ax"], discover=discover)
    x = graph.hosts["x"]
    x.kill()
    invitations = {
        "another owner's": foreign_invitation(),
        "a copied certificate": replace(
            graph.hosts["b"].config.invitation, private=x.config.invitation.private
        ),
    }
    x.config = replace(x.config, invitation=invitations.get(proof))
    if proof == "none, one way":
        link = replace(x.config.inbound_link, feedback=False)
        x.config = NodeConfig(link, {"a": link}, {TUNNEL: TunnelConfig(("a",), starts=True)}, name="x")
    graph.run(6)
    x.start()
    graph.run(4)
    assert members(graph, "a") == "ab"
    assert sum(link.up for link in graph.hosts["a"].status().links) == 1


def test_a_statement_counts_only_with_the_owners_signature():
    graph = invited(["ab", "bx"])
    stranger = Owner(bytes(32), KEY)
    stranger.certify("a", graph.hosts["a"].node.trust.keys.public, Grant())
    [revocation] = stranger.revoke("a")
    send_frame(graph.hosts["x"], "lie", wire.frame(STATEMENT, revocation.packed), graph.now)
    graph.hosts["b"].receive(shared_key(KEY).sign(Kind.REFUSAL, NO_INDEX, revocation.packed), Route(("y", 1)))
    graph.run(1)
    assert (members(graph, "b"), drops(graph.hosts["b"])["untrusted"]) == ("abx", 2)


def test_a_flood_of_false_signatures_costs_a_bounded_number_of_checks_and_delays_no_news(counted):
    graph = invited(["ab", "bx", "ay"])
    b, true = graph.hosts["b"], graph.owner.revoke("x")[0].packed
    link = next(link for link in b.node._peers.links if link.name == "x")
    verified = counted(keys, "is_signed")
    for number in range(3000):
        b.node._dispatcher._on_frame(
            link, STATEMENT, true[:-64] + number.to_bytes(64, "little"), 0.0, graph.now
        )
    graph.tell("a", graph.owner.revoke("y"))
    graph.run(0.3)
    assert has_heard(graph, "b", "y")
    graph.run(0.7)
    assert checks.CHECKS_PER_SECOND / 2 < len(verified) < checks.CHECKS_PER_SECOND + 2 * checks.BURST


@pytest.mark.parametrize("addresses", [1, 500])
def test_a_revoked_node_that_floods_handshakes_costs_bounded_work_and_stops_no_renewal(
    counted, monkeypatch, addresses
):
    for name, value in {"RENEW_AFTER": 1, "RENEW_KEEPALIVES": 0, "GRACE": 1}.items():
        monkeypatch.setattr(two_way, name, value)
    graph = invited(["ab", "ax"], ["ba"])
    a, x = graph.hosts["a"], graph.hosts["x"]
    deafen(x)
    graph.tell("a", graph.owner.revoke("x"))
    trust, facts, cookies = (
        x.node.trust,
        x.node._peers.links[0].session._facts(graph.now),
        a.node._authenticator._cookies,
    )
    x.kill()
    call, own_key = Call(shared_key(KEY), b"idx", None, trust), a.node.trust.keys.agreement_key
    call.initiate(Cookie(0, node_id(graph, "a"), bytes(8), own_key), bytes(32), facts, graph.now)
    body = Message.unpack(call.initiation[:-MAC_BYTES]).body
    for number in range(3000):
        route = Route((f"host{number % addresses}", number))
        cookie = cookies._value(0, route)
        # Its tail differs each time, so that no earlier answer serves.
        packet = shared_key(KEY).sign(
            Kind.INITIATION, b"idx", body[:8] + cookie + body[16:-2] + number.to_bytes(2)
        )
        graph.at(graph.now + number / 1000, partial(a.receive, packet, route))
    agreements = counted(noise, "_agree")
    traffic = feed(graph, "b", "a", 3)
    graph.run(4)
    assert traffic.loss() == 0
    assert 60 < len(agreements) < (200 if addresses == 1 else 700)
    assert len(a.status().links) == 2


def test_a_peer_with_a_key_of_its_own_carries_a_static_tunnel_and_is_not_on_the_map():
    graph = invited(["ab", "ax"])
    a, x = graph.hosts["a"], graph.hosts["x"]
    own = replace(a.config.inbound_link, keys=(bytes(reversed(KEY)),))
    a.reconfigure(replace(a.config, peers=a.config.peers | {"x": own}))
    x.config = replace(x.config, invitation=None, tunnels={TUNNEL: TunnelConfig(("a",), starts=True)})
    change_links(x, keys=own.keys)
    x.start()
    graph.run(6)
    traffic = feed(graph, "x", "a", 1)
    graph.run(2)
    assert (traffic.loss(), members(graph, "a")) == (0, "ab")


def test_cookies_from_a_members_forged_address_do_not_stop_its_renewals(monkeypatch):
    for name, value in {"RENEW_AFTER": 1, "RENEW_KEEPALIVES": 0, "GRACE": 1}.items():
        monkeypatch.setattr(two_way, name, value)
    graph = invited(["ab"], ["ba"])
    forged = shared_key(KEY).sign(Kind.COOKIE, b"idx", Cookie(0, bytes(8), bytes(8), bytes(32)).pack())
    for way in graph.ways.values():  # as in a flood so dense that some always come just ahead
        way.tamper = lambda packet: [(0, forged)] * 12 + [(0, packet)]
    traffic = feed(graph, "b", "a", 3.5)
    graph.run(4)
    assert traffic.loss() == 0
