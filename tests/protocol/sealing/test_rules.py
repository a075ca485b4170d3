"""Whom a member lets in under the owner's rules, and what both ends say of a refusal."""

from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address, ip_interface, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.lab.chain import TUNNEL
from bncd.lab.wire import WireModel
from bncd.protocol import wire
from bncd.protocol.config import NodeConfig, TunnelConfig
from bncd.protocol.wire.rules import ANY, Refusal, Rule, Service, pack_rules, unpack_rules
from bncd.protocol.wire.statements import RULES, Grant
from tests.protocol.rig import CLEAN, LINK, RATE, change_tunnel, drops, logged
from tests.protocol.sealed import OTHER, members, send

HOST, APPS, INBOX = Service.HOST, Service.APPS, Service.INBOX
LAN, ANYWHERE = ip_network("192.168.7.0/24"), ip_network("0.0.0.0/0")
OWN, PRINTER, FAR = (ip_address(each) for each in ("10.9.0.26", "192.168.7.2", "192.0.2.1"))
GRANTS = {
    "a": Grant(groups=("staff",)),
    "b": Grant((ip_interface("10.9.0.2/24"),), (ANYWHERE,), ("guests",)),
    "z": Grant((ip_interface(f"{OWN}/24"),), (LAN,), ("barns",)),
}
WANTED = [APPS, INBOX, OWN.packed, PRINTER.packed, FAR.packed]


def rule(sender, receiver, *reach, tunnel=ANY):
    services = tuple(each for each in reach if isinstance(each, Service))
    return Rule(
        (sender,), (receiver,), (tunnel,), services, tuple(each for each in reach if each not in services)
    )


def publish(graph, *rules, via="a"):
    graph.tell(via, graph.owner.state(RULES, b"", pack_rules(list(rules))))
    graph.run(0.3)


def admitted(graph, flow, name="z"):
    return [wanted for wanted in WANTED if graph.hosts[name].node.access.admits(flow, wanted)]


def flow_from(graph, name):
    send(graph, name, "z")
    return graph.arrived["z"][-1].flow


@pytest.fixture
def graph():
    return members(["ab", "bz"], invited=GRANTS)


def test_with_no_rules_all_is_let_in_and_then_only_what_the_latest_rules_allow(graph):
    staff, guest = flow_from(graph, "a"), flow_from(graph, "b")
    assert admitted(graph, staff) == admitted(graph, guest) == WANTED
    for rules, of_staff, of_guest in [
        ([rule("staff", "barns", HOST, INBOX), rule("b", "z", LAN)], [INBOX, OWN.packed], [PRINTER.packed]),
        ([rule(ANY, ANY, ANYWHERE)], [PRINTER.packed, FAR.packed], [PRINTER.packed, FAR.packed]),
        ([rule("staff", "guests", APPS), rule("barns", "guests", APPS)], [], []),
        ([rule("a", "z", APPS, tunnel=TUNNEL), rule("b", "z", APPS, tunnel="other")], [APPS], []),
    ]:
        publish(graph, *rules)
        assert (admitted(graph, staff), admitted(graph, guest)) == (of_staff, of_guest)


def test_rules_outlast_a_restart_and_earlier_ones_do_not_come_back(graph):
    lax = graph.owner.state(RULES, b"", pack_rules([rule(ANY, ANY, APPS)]))
    publish(graph, rule("staff", "z", APPS))
    graph.hosts["z"].start()
    assert graph.hosts["z"].node.access.has_rules
    graph.tell("z", lax)
    graph.run(6)
    assert (admitted(graph, flow_from(graph, "a")), admitted(graph, flow_from(graph, "b"))) == ([APPS], [])


def test_rules_of_a_later_release_allow_nothing(graph):
    flow = flow_from(graph, "a")
    graph.tell("z", graph.owner.state(RULES, b"", b"\2\0"))
    graph.run(0.1)
    assert admitted(graph, flow) == []
    assert logged(graph.hosts["z"], "this release cannot read")


def test_a_refusal_is_counted_once_and_explained_at_both_ends(graph):
    publish(graph, rule("guests", "z", APPS))
    flow, source, destination = flow_from(graph, "a"), graph.hosts["a"], graph.hosts["z"]
    for wanted, count in (INBOX, 2), (PRINTER.packed, 3):
        destination.node.access.refuse(flow, wanted, count, graph.now)
        send(graph, "a", "z", seconds=1.5)
    assert drops(source)["rules"] == drops(destination)["rules"] == 5
    assert len(logged(source, "do not let this node reach the inbox of z")) == 1
    assert len(logged(destination, "do not let a reach the inbox of this node")) == 1
    assert "reach 192.168.7.2 at z" in source.status().tunnels[0].refusals[0].text
    graph.run(31)
    assert source.status().tunnels[0].refusals == destination.status().tunnels[0].refusals == ()


def test_a_member_that_goes_round_the_map_by_a_static_tunnel_is_still_itself(graph):
    publish(graph, rule("staff", "z", APPS, HOST), rule("guests", "z", INBOX))
    change_tunnel(graph.hosts["b"], next=("z",), starts=True)
    graph.hosts["b"].submit(TUNNEL, b"hello")
    graph.run(0.3)
    ((_, flow, _, _, origin),), access = graph.arrived["z"], graph.hosts["z"].node.access
    assert (origin, admitted(graph, flow)) == (None, [INBOX])
    claims = [ip_address("10.9.0.2"), ANYWHERE, ip_address("10.9.0.1"), LAN]
    assert [access.may_claim(flow, claim) for claim in claims] == [True, True, False, False]


def test_a_destination_gains_no_right_by_replying(graph):
    publish(graph, rule("staff", "z", APPS))
    graph.hosts["z"].reply(flow_from(graph, "a"), b"a file, in reply")
    graph.run(0.3)
    (reply,), access = graph.arrived["a"], graph.hosts["a"].node.access
    assert admitted(graph, reply.flow, "a") == []
    assert (access.may_reach(reply.flow, APPS), access.may_reach(reply.flow, INBOX)) == (True, False)
    assert not access.may_claim(reply.flow, ip_address("10.9.0.2"))


def test_a_stream_cannot_borrow_the_rights_of_another_tunnel_by_its_id(graph):
    for name in "bz":
        host = graph.hosts[name]
        host.reconfigure(replace(host.config, tunnels=host.config.tunnels | {"open": TunnelConfig()}))
    publish(graph, rule("guests", "z", APPS, tunnel="open"))
    flow, liar = flow_from(graph, "b"), graph.hosts["b"].node
    entropy, liar._context.entropy = (
        liar._context.entropy,
        lambda size: flow.to_bytes(40)[-8:] if size == 8 else entropy(size),
    )
    liar.submit("open", [b"hello"], graph.now, to="z")
    send(graph, "b", "z")
    assert admitted(graph, flow) == []
    assert logged(graph.hosts["z"], "the id of another tunnel's stream")


def test_a_peer_with_a_key_of_its_own_is_bound_by_no_rule(graph):
    link, hub = replace(LINK, keys=(OTHER,)), graph.hosts["z"]
    publish(graph, rule("staff", "z", APPS))
    hub.reconfigure(replace(hub.config, peers=hub.config.peers | {"van": link}))
    graph.connect("van", "z", WireModel(CLEAN, RATE, 0.005))
    van = graph.add_host("van", NodeConfig(link, {"z": link}, {TUNNEL: TunnelConfig(("z",), starts=True)}))
    van.start()
    van.submit(TUNNEL, b"hello")
    graph.run(0.5)
    assert admitted(graph, graph.arrived["z"][0].flow) == WANTED


def test_rules_and_refusals_come_back_as_they_were_packed():
    rules = [rule("gäste", ANY, HOST, INBOX, LAN, ip_network("fd00::/8"), tunnel="t"), rule("a", "b")]
    assert unpack_rules(pack_rules(rules)) == rules
    for target in INBOX, PRINTER, ip_address("fd00::1"):
        assert Refusal.unpack(Refusal(7, 3, target).pack()) == (7, 3, target)


@given(st.data())
def test_damaged_rules_and_refusals_are_read_or_called_malformed(data):
    samples = {
        unpack_rules: pack_rules([rule("a", "b", HOST, LAN)]),
        Refusal.unpack: Refusal(1, 2, FAR).pack(),
    }
    for parse, sample in samples.items():
        at = data.draw(st.integers(0, len(sample)))
        with suppress(wire.MalformedError):
            parse(sample[:at] + data.draw(st.binary(max_size=3)) + sample[at + 1 :])
