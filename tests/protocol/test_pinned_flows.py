"""Streams that go through a mesh by name."""

from dataclasses import replace
from random import Random

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.protocol import wire as frames
from bncd.protocol.config import MAX_HOPS, Ending, TunnelConfig
from tests.protocol.keylog import rewritten
from tests.protocol.rig import CLEAN, HARSH, SIZE, assert_intact, change_tunnel, drops, logged
from tests.protocol.ways import FOUND, MBIT, longest_gap, wire

ENDING = {TUNNEL: TunnelConfig(ending=Ending())}


def mesh(edges, to, seed=1, ends=None):
    tunnels = dict.fromkeys(ends or to, ENDING) | {"a": {TUNNEL: TunnelConfig(starts=True, to=tuple(to))}}
    graph = Graph(edges, seed, tunnels=tunnels, link=FOUND)
    graph.start()
    graph.settle()
    return graph


def feed(graph, screens, mbit, seconds, echo=False):
    """The same datagrams, as each of the screens gets them."""
    first = Traffic(graph, graph.hosts["a"], graph.hosts[screens[0]], echo=echo)
    first.offer(mbit * MBIT / SIZE, SIZE, seconds)
    return [first, *(first.also_at(graph.hosts[name]) for name in screens[1:])]


def used(graph, edges, seconds):
    before = [graph.ways[near, far].bytes for near, far in edges]
    graph.run(seconds)
    return [
        (graph.ways[near, far].bytes - sent) / seconds / MBIT
        for (near, far), sent in zip(edges, before, strict=True)
    ]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_stream_and_its_replies_lose_nothing_as_the_nodes_on_its_route_die(seed):
    graph = mesh(dict.fromkeys(("ab", "bz", "ac", "cd", "dz", "ae", "ef", "fg", "gz"), wire()), "z", seed)
    began = graph.now
    (traffic,) = feed(graph, "z", 0.3, 9, echo=True)
    for name in "bd":
        graph.run(3)
        graph.hosts[name].kill()
    graph.run(5)
    assert_intact(traffic)
    assert traffic.loss() == 0
    assert longest_gap(traffic, began) < 1


def test_three_good_hops_beat_one_bad_one():
    graph = mesh({"az": wire(0.5, 5, HARSH)} | dict.fromkeys(("ab", "bc", "cz"), wire(4)), "z")
    feed(graph, "z", 0.15, 8)
    graph.run(3)
    direct, round_about = used(graph, ["az", "ab"], 4)
    assert direct < 0.2 * round_about


def test_a_feed_crosses_a_shared_link_once_and_a_bad_branch_costs_only_itself():
    graph = mesh({"ab": wire(), "bx": wire(), "xy": wire(0.5, 5, HARSH), "bz": wire()}, "xyz")
    x, y, z = feed(graph, "xyz", 1, 8)
    assert used(graph, ["ab"], 8)[0] < 1.6
    graph.run(2)
    for screen in (x, y, z):
        assert_intact(screen)
    assert x.loss() == z.loss() == 0
    assert 0.5 < y.loss() < 0.92


def test_a_tree_mends_round_a_dead_branch_without_disturbing_the_others():
    graph = mesh(dict.fromkeys(("ab", "bx", "ac", "cz", "xz"), wire()), "xz")
    began = graph.now
    x, z = feed(graph, "xz", 0.4, 9)
    graph.run(3)
    status = graph.hosts["a"].status().tunnels[0]
    assert status.answers.is_up
    graph.hosts["c"].kill()
    graph.run(8)
    assert_intact(x)
    assert_intact(z)
    assert x.loss() == z.loss(since=began + 4) == 0
    graph.hosts["z"].kill()
    graph.run(5)
    assert graph.hosts["a"].status().tunnels[0].answers.is_up is False


def test_a_name_that_leads_nowhere_is_explained_and_mends_itself():
    graph = mesh({"ab": wire(), "bz": wire()}, "y", ends="z")
    graph.run(10)
    assert len(logged(graph.hosts["a"], f"tunnel {TUNNEL}: ")) == 1
    graph.add_member("y", ENDING)
    graph.join("b", "y", wire())
    graph.hosts["y"].start()
    graph.settle()
    (traffic,) = feed(graph, "y", 0.1, 1)
    graph.run(2)
    assert traffic.loss() == 0
    assert logged(graph.hosts["a"], "y is in reach")
    change_tunnel(graph.hosts["a"], to=("z",))
    (traffic,) = feed(graph, "z", 0.1, 1)
    graph.run(2)
    assert traffic.loss() == 0


def test_a_stream_on_demand_names_its_origin_and_goes_when_it_is_idle():
    graph = Graph(dict.fromkeys(("ab", "bz"), wire(channel=CLEAN)), tunnels=dict.fromkeys("abz", ENDING))
    graph.start()
    graph.settle()
    source, arrived = graph.hosts["a"], {name: [] for name in "bz"}
    for name, arrivals in arrived.items():
        graph.hosts[name].on_delivery = arrivals.append
    source.node.submit(TUNNEL, [b"for z"], graph.now, to="z")
    source.node.submit(TUNNEL, [b"for nobody"], graph.now, to="nobody")
    source.poll()
    graph.run(1)
    assert [(each.message, each.origin) for each in arrived["z"]] == [(b"for z", "a")]
    assert not arrived["b"]
    graph.run(90)
    assert [host.status().tunnels[0].flows for host in graph.hosts.values()] == [0, 0, 0]


def test_a_static_tunnel_of_the_same_name_runs_beside_the_mesh():
    graph = mesh(dict.fromkeys(("ab", "bz"), wire()), "z")
    relay = graph.hosts["b"]
    relay.reconfigure(replace(relay.config, tunnels={TUNNEL: TunnelConfig(("z",), starts=True)}))
    static = Traffic(graph, relay, graph.hosts["z"])
    static.offer(20, SIZE, 2)
    (pinned,) = feed(graph, "z", 0.2, 2)
    graph.run(4)
    assert static.loss() == pinned.loss() == 0


def test_a_tree_is_split_as_it_was_packed_and_a_broken_one_is_refused():
    tree = frames.pack_tree([("b", "x"), ("b",), ("c",)])
    assert frames.split_tree(tree) == (
        False,
        {frames.name_tag("b"): frames.pack_tree([("x",), ()]), frames.name_tag("c"): frames.pack_tree([()])},
    )
    for broken in (*(tree[:cut] for cut in range(len(tree))), frames.pack_tree(["n" * (MAX_HOPS + 1)])):
        with pytest.raises(frames.MalformedError):
            frames.split_tree(broken)


def test_damaged_pins_probes_and_answers_stop_no_member():
    graph = mesh(dict.fromkeys(("ab", "bx", "xz", "az"), wire(channel=CLEAN)), "xz")
    rng = Random(1)

    def damage(packet):
        parts = []
        for kind, body in frames.split_frames(packet):
            if kind in (frames.PIN, frames.PROBE, frames.ACK) and rng.random() < 0.5:
                at = rng.randrange(len(body))
                body = body[:at] + rng.choice([b"", rng.randbytes(1) + body[at + 1 :]])
            parts.append(frames.frame(kind, body))
        return b"".join(parts)

    for way in graph.ways.values():
        way.tamper = lambda packet: [(0, rewritten(packet, damage))]
    screens = feed(graph, "xz", 0.05, 40)
    graph.run(42)
    assert sum(drops(host).get("malformed", 0) for host in graph.hosts.values()) > 20
    assert all(screen.corrupt == 0 for screen in screens)


def test_a_pin_of_a_known_flow_that_claims_too_many_hops_is_dropped():
    graph = mesh(dict.fromkeys(("ab", "bz"), wire(channel=CLEAN)), "z")
    graph.run(2)

    def inflate(packet):
        parts = []
        for kind, body in frames.split_frames(packet):
            if kind == frames.PIN:
                flow, _, content = frames.unpack_routed(body)
                parts.append(frames.pack_routed(kind, flow, 255, content))
            else:
                parts.append(frames.frame(kind, body))
        return b"".join(parts)

    graph.ways["b", "z"].tamper = lambda packet: [(0, rewritten(packet, inflate))]
    [screen] = feed(graph, "z", 0.05, 3)
    graph.run(5)
    assert drops(graph.hosts["z"])["loop"] > 0
    assert screen.loss() == 0
