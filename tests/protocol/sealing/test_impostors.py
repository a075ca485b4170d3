"""An invited member tries to take another's place at either end of a sealed stream."""

from dataclasses import replace
from ipaddress import ip_address, ip_interface, ip_network

import pytest

from bncd.lab.chain import TUNNEL
from bncd.lab.host import PORT
from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.sealing.sealer import Sealer
from bncd.protocol.wire.rules import ANY, Rule, Service, pack_rules
from bncd.protocol.wire.statements import RULES, Grant
from tests.protocol.rig import change_tunnel, record
from tests.protocol.sealed import OURS, members, messages_at, send
from tests.protocol.sealing.test_members import LINE, readable_by, rows_in

GRANTS = {
    "a": Grant((ip_interface("10.9.0.1/24"),)),
    "b": Grant((ip_interface("10.9.0.2/24"),), (ip_network("0.0.0.0/0"),)),
    "z": Grant((ip_interface("10.9.0.26/24"),)),
}


def by_kernel(next_hops, **tunnel):
    """Each member's kernel has one answer for every address."""
    graph = members(LINE, invited=GRANTS)
    for name, host in graph.hosts.items():
        hop = Route((next_hops[name], PORT)) if next_hops[name] in graph.hosts else next_hops[name]
        host.config = replace(host.config, routing="kernel")
        change_tunnel(host, **tunnel)
        host.start()
        host.node.kernel_routes.ask(lambda _, hop=hop: hop)
    graph.run(1)
    return graph


def always_one_way(monkeypatch, host):
    """Its streams offer their keys with no handshake, whatever their course."""
    seal_probe = Sealer.seal_probe

    def offering(sealer, *arguments):
        sealer._is_one_way |= sealer._context is host.node._context
        return seal_probe(sealer, *arguments)

    monkeypatch.setattr(Sealer, "seal_probe", offering)


def test_a_relay_that_takes_over_a_streams_id_gets_none_of_its_replies():
    graph = members(LINE, invited=True)
    send(graph, "a", "z", b"a question")
    (question,), liar, flows = graph.arrived["z"], graph.hosts["b"].node, graph.hosts["z"].node._flows
    (inflow,) = flows.inflows.values()
    graph.cut("a", "b")
    flows.forget(inflow, graph.now)  # as any relay can make it, by using the flow's label again
    stream, entropy = inflow.arrival.opening.stream, liar._context.entropy
    liar._context.entropy = lambda size: stream if size == wire.STREAM_BYTES else entropy(size)
    send(graph, "b", "z", b"it is me again")
    graph.hosts["z"].reply(question.flow, b"a secret answer")
    graph.run(0.5)
    assert messages_at(graph, "b") == []
    assert [each.flow == question.flow for each in graph.arrived["z"]] == [True, False]


def test_a_relay_cannot_forge_replies_to_a_member_that_allows_one_way_paths(monkeypatch):
    graph = members(LINE, "z", invited=True)
    change_tunnel(graph.hosts["a"], challenge=False)
    graph.run(0.5)
    (inflow,), liar = graph.hosts["b"].node._flows.inflows.values(), graph.hosts["b"].node
    asked, streams = inflow.arrival.opening, liar._streams
    streams._key = lambda _: graph.hosts["z"].node.trust.keys.agreement_key
    always_one_way(monkeypatch, graph.hosts["b"])
    sink = streams.end(inflow.arrival, streams._tunnels[TUNNEL], graph.now)
    sink.opener.party, sink.policy = (
        streams._sessions.directory.identify(
            asked.key, graph.hosts["a"].node._directory.credential, sink.opener.binding.course
        ),
        wire.PathPolicy(),
    )
    graph.hosts["b"].reply(sink.id, b"forged")
    graph.run(1)
    assert messages_at(graph, "a") == []


def test_a_relay_that_calls_the_path_one_way_is_not_offered_an_invited_members_keys(monkeypatch):
    graph = by_kernel({"a": "b", "b": None, "z": None}, challenge=False)
    review = Sealer.review
    monkeypatch.setattr(Sealer, "review", lambda sealer, now, **_: review(sealer, now, seems_one_way=True))
    send(graph, "a", "10.9.0.26")
    (source,) = graph.hosts["a"].node._streams.sources.values()
    assert wire.sealed.SealedProbe.unpack(source.sealer.seal_probe(b"", graph.now)).handovers == []


@pytest.mark.parametrize(("address", "is_its_own"), [("10.9.0.26", False), ("192.0.2.1", True)])
def test_a_gateway_stands_for_what_is_behind_it_and_not_for_other_members(address, is_its_own):
    graph = by_kernel({"a": "b", "b": "here", "z": "here"})
    send(graph, "a", address)
    assert bool(graph.arrived["b"]) == is_its_own
    graph.hosts["b"].node.kernel_routes.ask(lambda _: Route(("z", PORT)))
    send(graph, "b", "10.9.0.26")
    flow = next(each.flow for each in graph.arrived["z"] if each.origin == "b")
    source = ip_address(address if is_its_own else "10.9.0.1")
    assert graph.hosts["z"].node.access.may_claim(flow, source) == is_its_own


def test_a_static_stream_is_known_by_its_invitation_though_its_source_is_not_on_the_map_yet():
    graph = members(LINE, invited=True, keys=(OURS,))
    rules = pack_rules([Rule(("a",), ("z",), (ANY,), (Service.APPS,), ())])
    graph.tell("z", graph.owner.state(RULES, b"", rules))
    graph.hosts["z"].node._directory._name_on_map = lambda *_: None
    change_tunnel(graph.hosts["b"], next=("z",), ending=None, keys=())
    change_tunnel(graph.hosts["a"], next=("b",), ending=None, starts=True)
    graph.hosts["a"].submit(TUNNEL, b"hello")
    graph.run(1)
    assert graph.hosts["z"].node.access.admits(graph.arrived["z"][0].flow, Service.APPS)


def test_a_destination_that_joins_a_feed_cannot_read_what_it_has_relayed_before():
    graph = members(LINE, "z", invited=True)
    recording = record(graph.ways["a", "b"])
    graph.hosts["a"].submit(TUNNEL, b"before")
    graph.run(0.5)
    earlier = rows_in(recording)
    change_tunnel(graph.hosts["a"], to=("b", "z"))
    graph.hosts["a"].submit(TUNNEL, b"after")
    graph.run(1)
    assert (messages_at(graph, "b"), messages_at(graph, "z")) == ([b"after"], [b"before", b"after"])
    assert [readable_by(graph.hosts[name], earlier) for name in "bz"] == [0, 1]
