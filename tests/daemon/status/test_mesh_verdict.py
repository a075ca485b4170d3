"""What the members of a mesh say of a tunnel when one of them dies, in virtual time."""

from dataclasses import replace

import pytest

from bncd.daemon.status.hops import TracedPath, distinct
from bncd.lab.chain import TUNNEL
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol import tracer
from bncd.protocol.config import Ending, TunnelConfig
from tests.daemon.status.watched import Watched
from tests.protocol.rig import CLEAN


def watched_feed(caplog, edges, to, seconds=30, **settings):
    """Of 8 kbit/s, from the member a."""
    tunnels = {name: {TUNNEL: TunnelConfig(ending=Ending())} for name in to}
    tunnels["a"] = {TUNNEL: TunnelConfig(to=to, starts=True, **settings)}
    graph = Graph(dict.fromkeys(edges, WireModel(CLEAN, 50_000, 0.005)), tunnels=tunnels)
    graph.start()
    graph.settle()
    for number in range(10 * seconds):
        graph.at(graph.now + number / 10, lambda: graph.hosts["a"].submit(TUNNEL, bytes(100)))
    watched = Watched(graph, caplog)
    watched.run(3)
    return graph, watched


def test_a_route_that_the_source_has_left_is_no_fault(caplog):
    graph, watched = watched_feed(caplog, ["ab", "bc", "cz", "ad", "de", "ef", "fz"], ("z",))
    graph.hosts["c"].kill()
    watched.run(12)
    assert "degraded" not in watched.states["z"]
    for name in "az":
        watched.says(name, "delivering", "Delivering")
        assert [path.nodes for path in watched.watches[name].verdict.paths] == [list("adefz")]
    assert not distinct(map(TracedPath, graph.hosts["b"].node.tracer.transit(graph.now)))

    graph.hosts["f"].kill()
    watched.run(8)
    watched.says("z", "failing", "is not heard")


def test_every_node_knows_a_spare_route_from_one_in_use(caplog):
    graph, watched = watched_feed(caplog, ["az", "ab", "bz"], ("z",), paths=1)
    for name in "az":
        paths = watched.watches[name].verdict.paths
        assert {"".join(path.nodes): path.is_spare for path in paths} == {"az": False, "abz": True}
    assert [trace.is_spare for trace in graph.hosts["b"].node.tracer.transit(graph.now)] == [True]


def test_flows_that_have_ended_do_not_hide_one_that_lives(caplog, monkeypatch):
    monkeypatch.setattr(tracer, "MOST_TRACED", 1)
    graph, watched = watched_feed(caplog, ["ab", "bz"], ("z",))
    graph.hosts["a"].start()
    watched.run(15)
    watched.says("z", "delivering", "from a")


@pytest.mark.parametrize("victim", "cz")
def test_a_feed_that_loses_one_destination_names_it(caplog, victim):
    graph, watched = watched_feed(caplog, ["ab", "by", "bc", "cz"], ("y", "z"))
    watched.says("a", "delivering", "to 2 nodes")
    graph.hosts[victim].kill()
    watched.run(15)
    found = watched.says(
        "a", "degraded", r"^Delivering (\S+) kbit/s to y .* but no member named z is in reach"
    )
    assert float(found[1]) == pytest.approx(8, rel=0.15)
    assert not {"unconfirmed", "failing"} & watched.states["a"]


def test_one_datagram_to_a_feed_with_a_missing_destination_is_not_taken_for_lost(caplog):
    graph, watched = watched_feed(caplog, ["ay", "az"], ("y", "z"), seconds=0)
    graph.hosts["z"].kill()
    watched.run(6)
    graph.hosts["a"].submit(TUNNEL, b"data")
    watched.run(7)
    watched.says("a", "degraded", "no member named z")


def test_a_route_is_in_use_only_while_data_takes_it(caplog):
    graph, watched = watched_feed(caplog, ["ab", "bz", "ac", "cd", "dz"], ("z",), seconds=14, paths=1)
    assert [watched.in_use(name) for name in "abcz"] == [{"abz"}, {"abz"}, set(), {"abz"}]
    graph.cut("a", "b")
    watched.run(5)
    assert [watched.in_use(name) for name in "abcz"] == [{"acdz"}, set(), {"acdz"}, {"acdz"}]
    watched.run(11)
    assert [watched.in_use(name) for name in "abcz"] == [set()] * 4


def test_a_broken_route_keeps_its_names_and_blames_no_relay_that_works(caplog):
    graph, watched = watched_feed(caplog, ["ab", "bc", "cd", "dz"], ("z",))
    graph.hosts["d"].kill()
    watched.run(8)
    graph.hosts["b"].start()  # so that it knows nothing of what lay beyond
    watched.run(8)
    watched.says("a", "failing", "stops at hop 3, from c to d: c has no link to d")
    (path,) = watched.paths("a")
    assert (path.nodes, [hop.is_broken for hop in path.hops]) == (list("abcdz"), [False, False, True, False])


def test_members_go_by_their_names_in_the_log_whatever_their_links_are_called():
    graph = Graph({"ab": WireModel(CLEAN, 50_000, 0.005)})
    caller, called = graph.hosts["a"], graph.hosts["b"]
    called.config = replace(called.config, peers={}, name="barn")
    graph.start()
    graph.run(3)
    assert [line for line in called.log if "link" in line or "caller" in line] == ["a: link up"]
    called.kill()
    graph.run(8)
    assert [line.partition(": ")[0] for line in caller.log if ": link" in line] == ["barn (b)"] * 2
    assert [(link.peer, link.member) for link in caller.status().links] == [("b", "barn")]
