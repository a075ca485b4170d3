"""What a member remembers of those that have gone."""

from dataclasses import replace

import pytest

from bncd.lab.chain import KEY, TUNNEL
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol.config import Build, LinkConfig
from bncd.protocol.mesh import roster
from tests.protocol.identity.invited import address_of, invited
from tests.protocol.rig import CLEAN


def absent(graph, name="a"):
    return graph.mesh(name).roster.absent


def kill(graph, *names):
    for name in names:
        graph.hosts[name].kill()
    graph.settle(measured=False)
    graph.run(0.1)


def test_a_dead_member_stays_as_it_last_was_until_it_returns():
    graph = invited(["ab", "bc", "bd", "cx", "dx"], invited=False)
    x, build = graph.hosts["x"], Build("1.2.3", b"abc")
    x.reconfigure(replace(x.config, build=build))
    graph.run(2)
    died_at = graph.now
    kill(graph, "x")
    (seen,) = absent(graph).values()
    assert (seen.name, seen.build, seen.hops, sorted(seen.neighbours)) == ("x", build, 3, ["c", "d"])
    assert seen.tunnels[TUNNEL].addresses == (address_of("x"),)
    assert died_at - 1.3 < seen.seen_at < died_at + 0.2
    graph.run(60)  # the map has dropped its record by now
    assert absent(graph) == {"x": seen}
    x.start()
    graph.settle(measured=False)
    graph.run(0.1)
    assert not absent(graph)


@pytest.mark.parametrize(
    "how", [{}, {"invited": True}, {"discover": True}, {"link": LinkConfig((KEY,), keepalive=10)}]
)
def test_a_member_was_last_seen_when_any_neighbour_last_heard_it(how):
    graph = Graph(dict.fromkeys(["ab", "bc", "bx", "cx", "xy"], WireModel(CLEAN, 50_000, 0.005)), **how)
    graph.start()
    graph.settle()
    graph.run(25.5)
    graph.hosts["x"].kill()
    graph.run(0.1)
    heard_at = max(graph.mesh(name).link_to("x").liveness.heard_at for name in "bc")
    graph.run(30)
    for name in "abc":
        assert [each.seen_at for each in absent(graph, name).values()] == [
            pytest.approx(heard_at, abs=0.2)
        ] * 2


def test_a_quick_restart_leaves_no_alias_behind():
    graph = invited(["ab", "bx"], invited=False)
    graph.hosts["x"].start()
    graph.run(15)
    assert not any(absent(graph, name) for name in "abx")


def test_one_that_is_forgotten_or_revoked_goes_and_listeners_hear_of_it():
    graph = invited(["ab", "bx", "by", "bz"])
    kill(graph, "x", "y")
    told = []
    graph.mesh("a").on_change(lambda _: told.append(sorted(absent(graph))))
    graph.mesh("a").forget("x", graph.now)
    graph.hosts["a"].poll()
    graph.run(0.1)
    assert told == [["y"]]
    graph.tell("b", [*graph.owner.revoke("y"), *graph.owner.revoke("z")])
    graph.run(10)
    assert (list(absent(graph)), list(absent(graph, "b"))) == ([], ["x"])


def test_a_restart_takes_up_what_was_stored_but_for_those_in_reach():
    graph = invited(["ab", "bx"])
    kill(graph, "x")
    graph.hosts["a"].state.members = graph.mesh("a").roster.everyone(graph.now)
    graph.hosts["a"].start()
    assert sorted(absent(graph)) == ["b", "x"]
    graph.run(10)
    assert list(absent(graph)) == ["x"]


def test_those_that_have_been_gone_longest_make_room(monkeypatch):
    monkeypatch.setattr(roster, "MAX_ABSENT", 2)
    graph = invited(["ax", "ay", "az"], invited=False)
    for name in "yzx":
        kill(graph, name)
    assert list(absent(graph)) == ["z", "x"]
