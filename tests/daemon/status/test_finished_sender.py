"""What the members say once a `bncd send` has ended, in virtual time."""

from dataclasses import replace

import pytest

from bncd.lab.chain import KEY, TUNNEL
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, LinkConfig, NodeConfig, TunnelConfig
from tests.daemon.status.watched import Watched
from tests.protocol.rig import CLEAN, HARSH, drops, logged, record

MODEL = WireModel(CLEAN, 50_000, 0.005)


def sending(caplog, model=MODEL):
    """By way of the member a, to the members b and c behind it."""
    tunnels = {name: {TUNNEL: TunnelConfig(ending=Ending())} for name in "bc"}
    graph = Graph(dict.fromkeys(["ab", "bc"], MODEL), tunnels=tunnels)
    graph.start()
    graph.settle()
    watched = Watched(graph, caplog, is_two_way=True)
    link, tunnel = LinkConfig((KEY,)), TunnelConfig(to=("b", "c"), starts=True, bulk=True)
    sender = graph.add_host("send", NodeConfig(link, {"a": link}, {TUNNEL: tunnel}, is_map_client=True))
    graph.connect("send", "a", model)
    sender.start()
    for number in range(30):
        graph.at(graph.now + number / 10, lambda: sender.submit(TUNNEL, bytes(100)))
    watched.run(4)
    assert [len(path.hops) for path in watched.paths("b")] == [2, 3]
    return graph, watched, sender


def leave(graph, sender):
    sender.node.leave(graph.now)
    sender.poll()
    graph.run(0.05)


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_member_that_dies_later_breaks_no_path_of_the_senders(caplog, is_killed):
    graph, watched, sender = sending(caplog)
    if not is_killed:
        leave(graph, sender)
    sender.kill()
    watched.run(6 * is_killed)
    graph.hosts["c"].kill()
    watched.run(10)
    watched.says("b", "idle", "nobody is sending")
    assert not watched.states["b"] & {"failing", "degraded"}
    assert watched.paths("a") == watched.paths("b") == []


@pytest.mark.parametrize("channel", [CLEAN, HARSH], ids=["clean", "harsh"])
def test_a_sender_that_leaves_is_forgotten_at_once_and_sent_nothing_more(caplog, channel):
    graph, watched, sender = sending(caplog, replace(MODEL, channel=channel))
    member = graph.hosts["a"]
    dropped = drops(member)
    leave(graph, sender)
    assert [link.peer for link in member.status().links] == ["b"]
    packets = record(graph.ways["a", "send"]), record(graph.ways["send", "a"])
    watched.run(10)
    assert packets == ([], [])
    assert drops(member) == dropped
    assert not logged(member, "link down")


def test_the_log_says_that_its_link_is_a_commands(caplog):
    graph, _, _ = sending(caplog)
    assert logged(graph.hosts["a"], "caller") == ["a bncd command (caller-1): link up"]


def test_the_next_sender_from_that_address_need_not_wait(caplog):
    graph, _, sender = sending(caplog)
    leave(graph, sender)
    sender.start()
    graph.run(0.5)
    assert set(graph.mesh("send").members) == set("abc")
    graph.run(2)
    assert [link.up for link in graph.hosts["a"].status().links] == [True, True]
