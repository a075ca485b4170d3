"""Revocations and new invitations, as seen by the member that they shut out, and by one that is away."""

from dataclasses import replace
from itertools import permutations

import pytest

from bncd.lab.chain import KEY, TUNNEL
from bncd.protocol import wire
from bncd.protocol.config import LinkConfig, TunnelConfig
from bncd.protocol.identity.ledger import Ledger
from bncd.protocol.identity.owner import Owner
from bncd.protocol.wire.statements import RULES, STATEMENT, Grant
from tests.protocol import keylog
from tests.protocol.identity.invited import LINK, add_copy, deafen, feed, has_heard, invited, members
from tests.protocol.rig import CLEAN, HARSH, change_links, drops, logged


@pytest.mark.parametrize(("channel", "discover"), [(CLEAN, False), (HARSH, True)])
@pytest.mark.slow
def test_all_hear_within_seconds_and_only_the_revoked_member_is_cut_off(channel, discover):
    graph = invited(["ab", "bc", "cd", "bx", "xd"], ["ad", "xc", "bx"], channel, discover=discover)
    deafen(graph.hosts["x"])
    graph.run(1)
    kept, from_x, to_x = feed(graph, "a", "d", 8), feed(graph, "x", "c", 8), feed(graph, "b", "x", 8)
    graph.run(2)
    graph.tell("a", graph.owner.revoke("x"))
    graph.run(3)
    assert [members(graph, name) for name in "abcd"] == ["abcd"] * 4
    cut_at = graph.now
    graph.run(5)
    assert max(from_x.loss(until=cut_at - 4), to_x.loss(until=cut_at - 4)) < 1
    assert (kept.loss(since=cut_at), from_x.loss(since=cut_at), to_x.loss(since=cut_at)) == (0, 1, 1)
    heard = {record.author.heard for record in graph.mesh("a").members.values()}
    assert heard == {graph.owner.ledger.digest}
    assert logged(graph.hosts["b"], "link closed, since the key of x is revoked")
    assert sum(link.up for link in graph.hosts["b"].status().links) == 2


def test_it_outlasts_a_restart_with_nobody_else_in_reach():
    graph = invited(["ax"])
    graph.tell("a", graph.owner.revoke("x"))
    for host in graph.hosts.values():
        host.state.statements[:] = host.state.statements if host.name == "a" else []
        host.start()
    deafen(graph.hosts["x"])
    graph.run(3)
    assert (members(graph, "a"), members(graph, "x")) == ("a", "x")
    assert logged(graph.hosts["a"], "refusing x:4256, since the key of x is revoked")


def test_a_member_that_cannot_store_it_obeys_it_and_does_not_say_that_it_has_heard():
    graph = invited(["ab", "bx"])
    graph.hosts["b"].state.keep = lambda _statement, _wait: False
    graph.tell("a", graph.owner.revoke("x"))
    graph.run(2)
    assert members(graph, "b") == "ab"
    assert graph.mesh("a").members["b"].author.heard != graph.owner.ledger.digest


@pytest.mark.parametrize("tunnel", ["by the map", "static"])
@pytest.mark.parametrize("absence", ["switched off", "out of range", "out of range for long"])
@pytest.mark.many_cases
def test_an_absent_member_gets_no_data_until_it_has_heard_and_is_not_locked_out(absence, tunnel):
    graph = invited(["ab", "ax"], ["ab", "ba"])
    a, b = graph.hosts["a"], graph.hosts["b"]
    if tunnel == "static":
        a.reconfigure(replace(a.config, tunnels={TUNNEL: TunnelConfig(("b",), starts=True)}))
        b.reconfigure(replace(b.config, tunnels={TUNNEL: TunnelConfig()}))
    graph.cut("a", "b")
    graph.run(1)
    graph.tell("a", graph.owner.revoke("x"))
    graph.run(50 if absence == "out of range for long" else 6)
    if absence == "switched off":
        b.start()

    def withhold(packet):
        """Its receipts come back all the same, as if it still waited for its signature to be checked."""

        def strip(frames):
            return b"".join(wire.frame(*each) for each in wire.split_frames(frames) if each[0] != STATEMENT)

        return [(0, keylog.rewritten(packet, strip))]

    graph.ways["a", "b"].tamper = withhold
    graph.cut("a", "b", down=False)
    feeds = [feed(graph, *ends, 4) for ends in (["ab"] if tunnel == "static" else ["ab", "ba"])]
    graph.run(6)
    assert any(link.up for link in b.status().links)
    assert not any(each.arrived for each in feeds)
    assert not has_heard(graph, "b", "x")

    graph.ways["a", "b"].tamper = None
    b.start()
    graph.run(2)
    there = feed(graph, "a", "b", 1)
    graph.run(3)
    assert (there.loss(), has_heard(graph, "b", "x")) == (0, True)


def test_a_member_that_returns_drops_the_revoked_one_that_it_was_alone_with():
    graph = invited(["ab", "bx"])
    deafen(graph.hosts["x"])
    graph.cut("a", "b")
    graph.tell("a", graph.owner.revoke("x"))
    graph.run(8)
    assert members(graph, "b") == "bx"
    graph.cut("a", "b", down=False)
    graph.run(3)
    assert members(graph, "a") == members(graph, "b") == "ab"


def test_a_revoked_relay_that_runs_this_code_tells_those_behind_it_and_its_own_log():
    graph = invited(["ax", "xb"])
    graph.tell("a", graph.owner.revoke("x"))
    graph.run(2)
    assert members(graph, "b") == "b"
    assert logged(graph.hosts["x"], "the other members refuse this node, since the key of x is revoked")


def test_a_new_invitation_carries_the_revocations():
    graph = invited(["ax"])
    deafen(graph.hosts["x"])
    graph.owner.revoke("x")
    graph.add_member("n").start()
    graph.join("n", "x", LINK)
    graph.run(3)
    assert members(graph, "n") == "n"


def test_a_later_invitation_replaces_the_earlier_for_good_and_one_revocation_ends_both():
    graph = invited(["ab", "bx"])
    deafen(graph.hosts["x"])
    later = graph.invite(graph.hosts["x"].config, Grant(groups=("new",))).invitation
    successor = add_copy(graph, "y", "x", "a", invitation=later)
    graph.run(2)
    assert graph.mesh("b").members["x"].author.certificate.groups == ("new",)
    assert logged(graph.hosts["b"], "a later invitation for x has replaced its own")
    successor.kill()
    graph.hosts["b"].start()
    graph.run(7)
    assert members(graph, "b") == "ab"
    assert len(graph.owner.revoke("x")) == 2


def test_statements_merge_alike_in_any_order():
    owner = invited(["ax"]).owner
    statements = [owner.state(RULES, b"", b"first"), owner.state(RULES, b"", b"second"), *owner.revoke("x")]
    for order in permutations(statements):
        ledger = Ledger(owner.ledger.mesh)
        for statement in order:
            ledger.add(ledger.read(statement.packed))
        assert (ledger.statement(RULES).body, ledger.digest) == (b"second", owner.ledger.digest)


def test_two_parts_that_have_heard_different_things_end_with_all_of_them():
    graph = invited(["ab", "ax", "by"], channel=HARSH)
    graph.cut("a", "b")
    graph.run(6)
    graph.tell("a", [graph.owner.state(RULES, b"", bytes(5000)), *graph.owner.revoke("y")])
    graph.tell("b", [graph.owner.state(RULES, b"", bytes(6000)), *graph.owner.revoke("x")])
    graph.cut("a", "b", down=False)
    graph.run(8)
    assert {graph.hosts[name].node.trust.heard for name in "ab"} == {graph.owner.ledger.digest}
    assert members(graph, "a") == members(graph, "b") == "ab"


@pytest.mark.parametrize("start", ["a shared key", "a shared key, and discovery", "another owner"])
@pytest.mark.many_cases
def test_a_running_mesh_moves_to_invitations_one_member_at_a_time(start):
    old, former = bytes(reversed(KEY)), bytes([7]) * 32
    is_invited = start == "another owner"
    link = LinkConfig((former,) if is_invited else (old,))
    graph = invited(["ab", "bc", "cx"], ["ac"], invited=is_invited, discover="discovery" in start, link=link)
    for keys in [(former, old), (old, former)] * is_invited:
        for host in graph.hosts.values():
            change_links(host, keys=keys)
        graph.run(1)
    graph.owner = Owner(bytes(32), KEY)
    for keys in [(old, KEY), (KEY, old), (KEY,)]:
        for host in (graph.hosts[name] for name in "cba"):
            change_links(host, keys=keys)
            if keys == (old, KEY):
                host.config = graph.invite(host.config, Grant())
                host.start()
                graph.run(6)
            traffic = feed(graph, "a", "c", 1)
            graph.run(2)
            assert traffic.loss() == 0
        assert members(graph, "a") == ("abc" if len(keys) == 1 else "abcx")
    assert all(record.author.certificate for record in graph.mesh("a").members.values())
    assert drops(graph.hosts["a"]).get("malformed") is None
