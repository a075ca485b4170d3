"""Which links the members of a mesh call weak, in virtual time."""

import re

import pytest

from bncd.channel import Channel
from bncd.daemon.status.way import paths_back
from bncd.lab.chain import TUNNEL
from bncd.protocol.lane import FIRST_LANE
from tests.daemon.status.watched import Watched
from tests.protocol.rig import CLEAN
from tests.protocol.tcp import Pair, ip_mesh
from tests.protocol.ways import wire


def members(caplog, edges):
    graph = ip_mesh(edges)
    return graph, Watched(graph, caplog, is_two_way=True)


def send(graph, source, destination, per_second, seconds, size=100):
    for number in range(int(per_second * seconds)):
        moment = graph.now + number / per_second
        graph.at(moment, lambda: graph.hosts[source].route(TUNNEL, bytes(size), FIRST_LANE, destination))


def set_loss(graph, ends, loss):
    for way in graph.directions(*ends):
        way.change(channel=Channel.independent(loss))


def test_a_clean_mesh_has_no_weak_link_and_no_worst_hop_from_its_first_second(caplog):
    graph, watched = members(caplog, dict.fromkeys(["ab", "bc", "cz"], wire(4, channel=CLEAN)))
    send(graph, "a", "z", 2, 10)
    for _ in range(10):
        watched.run(1)
        assert not any(watched.weak_links(name) for name in graph.hosts)
        assert not any(path.worst for name in graph.hosts for path in watched.paths(name))
    assert watched.in_use("b") == {"abcz"}


def test_any_member_finds_a_lossy_link_and_stops_blaming_it_once_it_has_mended(caplog):
    graph, watched = members(caplog, dict.fromkeys(["xa", "ab", "bz"], wire(4, channel=CLEAN)))
    set_loss(graph, "bz", 0.15)
    send(graph, "a", "z", 30, 15)
    watched.run(15)
    for name in "xa":
        (found,) = watched.weak_links(name)
        assert re.fullmatch(r"bz loses (1\d|2[01])% of its packets", found)

    set_loss(graph, "bz", 0)  # and no traffic shows it, so routing keeps its figure
    watched.run(60)
    assert graph.mesh("x").members["b"].links[graph.mesh("x").topology.nodes["z"]].loss > 0.1
    assert [watched.weak_links(name) for name in "xabz"] == [[]] * 4


@pytest.mark.slow
def test_a_download_finds_the_narrow_link_at_both_ends(caplog):
    wide, narrow = wire(10, channel=CLEAN), wire(1, channel=CLEAN)
    graph, watched = members(caplog, {"ab": wide, "bc": narrow, "cz": wide})
    Pair(graph).fetch()
    watched.run(4)
    for _ in range(6):
        watched.run(1)
        for name in "az":
            assert re.match(r"bc is full at (\d+ k|1(\.\d)? M)bit/s", watched.weak_links(name)[0])
            watched.says(name, "delivering", "the narrowest is hop 2, from c to b, which is full")
    (path,) = paths_back(graph.hosts["a"].node, "z", [TUNNEL], graph.now)
    assert [round(hop.rate * 8e-6) for hop in path.hops] == [10, 1, 10]


def test_a_member_that_sends_too_much_is_told_so(caplog):
    graph, watched = members(caplog, {"ab": wire(10, channel=CLEAN), "bz": wire(0.2, channel=CLEAN)})
    send(graph, "a", "z", 50, 8, size=1000)
    watched.run(8)
    watched.says("a", "degraded", "to z, but .* more is offered .* the narrowest is hop 2, from b to z")


def test_a_stream_that_is_over_is_not_broken_by_a_later_death(caplog):
    graph, watched = members(caplog, dict.fromkeys(["ab", "bz"], wire(4, channel=CLEAN)))
    send(graph, "a", "z", 1, 1)
    watched.run(15)
    graph.hosts["b"].kill()
    watched.run(10)
    assert watched.states["z"] <= {"idle", "delivering"}
    assert (watched.paths("z"), watched.watches["z"].verdict.outages) == ([], [])
