"""Streams that go through a mesh by name."""

from dataclasses import replace
from itertools import product
from random import Random

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.protocol import wire as frames
from bncd.protocol.config import Ending, TunnelConfig
from tests.protocol.keylog import rewritten
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    MILD,
    SIZE,
    assert_intact,
    change_tunnel,
    drops,
    frames_of,
    logged,
    record,
)
from tests.protocol.sealed import OURS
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
@pytest.mark.slow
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


@pytest.mark.slow
def test_three_good_hops_beat_one_bad_one():
    graph = mesh({"az": wire(0.5, 5, HARSH)} | dict.fromkeys(("ab", "bc", "cz"), wire(4)), "z")
    feed(graph, "z", 0.15, 8)
    graph.run(3)
    direct, round_about = used(graph, ["az", "ab"], 4)
    assert direct < 0.2 * round_about


@pytest.mark.slow
def test_a_feed_crosses_a_shared_link_once_and_a_bad_branch_costs_only_itself():
    graph = mesh({"ab": wire(), "bx": wire(), "xy": wire(0.5, 5, HARSH), "bz": wire()}, "xyz")
    x, y, z = feed(graph, "xyz", 1, 8)
    assert used(graph, ["ab"], 8)[0] < 1.6
    graph.run(2)
    for screen in (x, y, z):
        assert_intact(screen)
    assert x.loss() == z.loss() == 0
    assert 0.5 < y.loss() < 0.92


@pytest.mark.slow
def test_a_tree_mends_round_a_dead_branch_without_disturbing_the_others():
    graph = mesh(dict.fromkeys(("ab", "bx", "ac", "cz"), wire(6)) | {"xz": wire(1.5)}, "", ends="xz")
    change_tunnel(
        graph.hosts["a"], to=("x", "z")
    )  # once the links are measured, since a tree keeps its shape
    x, z = feed(graph, "xz", 0.4, 9)
    assert min(used(graph, ["bx", "cz"], 3)) > 0.3  # each has a branch of its own
    status = graph.hosts["a"].status().tunnels[0]
    assert status.answers.is_up
    graph.hosts["c"].kill()
    graph.run(8)
    assert_intact(x)
    assert_intact(z)
    assert x.loss() == z.loss() == 0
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


def on_demand(edges, link=None, tunnels=ENDING, link_settings=None):
    graph = Graph(dict.fromkeys(edges, link or wire(channel=CLEAN)), link=link_settings)
    graph.arrived = {name: [] for name in graph.hosts}
    for name, host in graph.hosts.items():
        host.reconfigure(replace(host.config, tunnels=tunnels))
        host.on_delivery = graph.arrived[name].append
    graph.start()
    graph.settle(measured=False)
    return graph


def send(graph, source, destination, message=b"hello"):
    graph.hosts[source].node.submit(TUNNEL, [message], graph.now, to=destination)
    graph.hosts[source].poll()


def test_a_stream_on_demand_names_its_origin_and_rests_when_it_is_idle():
    graph = on_demand(["ab", "bz"])
    send(graph, "a", "z", b"for z")
    send(graph, "a", "nobody")
    graph.run(1)
    assert [(each.message, each.origin) for each in graph.arrived["z"]] == [(b"for z", "a")]
    assert not graph.arrived["b"]
    graph.run(10)
    recording = record(graph.ways["a", "b"])
    graph.run(60)
    assert not {frames.OPEN, frames.FORWARD} & {kind for packet in recording for kind, _ in frames_of(packet)}
    assert [host.status().tunnels[0].flows for host in graph.hosts.values()] == [0, 0, 0]


def test_a_rare_packet_waits_for_no_new_stream_and_no_challenge():
    keyed = {TUNNEL: TunnelConfig(ending=Ending(), keys=(OURS,))}
    graph = on_demand(["ab", "bz"], wire(8, 20, CLEAN), tunnels=keyed)
    send(graph, "a", "z")
    graph.run(100)
    recording = record(graph.ways["a", "b"])
    send(graph, "a", "z")
    graph.run(0.05)  # the way there takes 40 ms
    assert len(graph.arrived["z"]) == 2
    assert frames.OPEN not in {kind for packet in recording for kind, _ in frames_of(packet)}


def test_a_resting_stream_goes_on_through_a_relay_that_has_restarted():
    graph = on_demand(["ab", "bz"])
    send(graph, "a", "z")
    graph.run(10)
    graph.hosts["b"].start()
    graph.run(10)
    send(graph, "a", "z")
    graph.run(0.5)
    assert len(graph.arrived["z"]) == 2


@pytest.mark.slow
def test_two_sites_of_eighteen_all_reach_each_other():
    west, east = ([f"{site}{number}" for number in range(18)] for site in "we")
    edges = [("w", "e"), *(("w", name) for name in west), *(("e", name) for name in east)]
    graph = on_demand(edges, wire(20, 1, CLEAN), link_settings=replace(FOUND, metered=True))
    for count, seconds in (18, 2), (36, 1):  # at first, 648 handshakes cross the one link
        for near, far in product(west, east):
            send(graph, near, far), send(graph, far, near)
        graph.run(seconds)
        assert all(len(graph.arrived[name]) == count for name in west + east)


def test_a_tree_that_is_longer_than_a_packet_reaches_all_its_destinations():
    screens = [f"the-screen-in-the-room-at-the-end-of-corridor-{number}" for number in range(8)]
    tunnels = dict.fromkeys(screens, ENDING) | {"a": {TUNNEL: TunnelConfig(starts=True, to=tuple(screens))}}
    edges = dict.fromkeys([("a", "b"), *(("b", name) for name in screens)], wire(1))
    graph = Graph(edges, tunnels=tunnels, link=replace(FOUND, mtu=256))
    graph.start()
    graph.settle(measured=False)
    graph.run(3)
    feeds = feed(graph, screens, 0.03, 2)
    graph.run(3)
    assert [each.loss() for each in feeds] == [0] * 8


@pytest.mark.slow
def test_a_long_opening_gets_through_a_slow_link_to_a_relay_that_restarts_under_data():
    screens = [f"screen-{number}-".ljust(60, "x") for number in range(20)]
    edges = {("a", "b"): wire(0.1, channel=MILD)} | {("b", name): wire(1, channel=CLEAN) for name in screens}
    graph = mesh(edges, screens)
    (traffic,) = feed(graph, screens[:1], 0.03, 12)
    graph.run(1)
    graph.hosts["b"].start()
    restarted_at = graph.now
    graph.run(12)
    assert traffic.loss(since=restarted_at + 8) == 0


def test_a_flow_that_the_next_node_refuses_leaves_the_link_free_until_it_is_taken():
    graph = mesh(dict.fromkeys(["ab", "bz"], wire(1, channel=CLEAN)), "z")
    (traffic,) = feed(graph, "z", 0.2, 18)
    graph.hosts["z"].kill()
    graph.run(9)
    assert used(graph, ["ab"], 3)[0] < 0.03
    assert drops(graph.hosts["a"])["refused_flow"] > 0
    graph.hosts["z"].start()
    back_at = graph.now
    graph.run(7)
    assert traffic.loss(since=back_at + 3) == 0


def test_idle_replies_to_an_earlier_run_are_not_counted_as_data_that_keeps_coming():
    graph = mesh(dict.fromkeys(["ab", "bz"], wire(channel=CLEAN)), "z")
    feed(graph, "z", 0.1, 1, echo=True)
    graph.run(2)
    graph.hosts["a"].kill()
    graph.hosts["a"].start()
    graph.run(8)
    assert drops(graph.hosts["a"]).get("refused_flow", 0) <= 1


def test_what_was_sent_to_one_member_does_not_reach_the_one_that_a_reload_names():
    graph = mesh(dict.fromkeys(["ay", "az"], wire(channel=CLEAN)), "z", ends="yz")
    change_tunnel(graph.hosts["a"], latency=10)
    graph.hosts["z"].kill()
    (earlier,) = feed(graph, "y", 0.1, 2)
    graph.run(3)
    change_tunnel(graph.hosts["a"], to=("y",))
    graph.run(3)
    assert earlier.loss() == 1
    (later,) = feed(graph, "y", 0.1, 1)
    graph.run(2)
    assert later.loss() == 0


def test_a_flow_that_is_opened_again_as_a_reply_to_nothing_ends_no_relay():
    graph = mesh(dict.fromkeys(["ab", "bz"], wire(channel=CLEAN)), "z")
    node = graph.hosts["b"].node
    [inflow] = node._flows.inflows.values()
    opening = inflow.arrival.opening._replace(route=frames.Retrace(bytes(4)))
    node._dispatcher.dispatch(
        inflow.link, [opening.pack(inflow.label, inflow.arrival.version + 1)], 0, graph.now
    )
    graph.run(2)
    assert drops(graph.hosts["b"])["refused_flow"] > 0


@pytest.mark.parametrize("keys", [(), (OURS,)], ids=["no key", "key"])
@pytest.mark.parametrize("edges", [["az"], ["ab", "bz"]], ids=["neighbour", "beyond a relay"])
def test_a_member_that_takes_anothers_address_gets_none_of_its_data(edges, keys):
    graph = mesh(dict.fromkeys(edges, wire(channel=CLEAN)), "z")
    for name in "az":
        change_tunnel(graph.hosts[name], keys=keys)
    successor = graph.hosts["z"]
    (traffic,) = feed(graph, "z", 0.05, 12)
    graph.run(2)
    successor.kill()
    successor.config, replaced_at = replace(successor.config, name="kitchen"), graph.now
    successor.start()
    graph.run(12)
    assert traffic.loss(until=replaced_at - 0.1) == 0
    assert traffic.loss(since=replaced_at) == 1
    assert graph.hosts["a"].status().tunnels[0].answers.is_up is False
    assert logged(graph.hosts["a"], "no member named z is in reach")


def test_a_member_refuses_a_flow_that_names_another_and_says_so():
    graph = mesh({"az": wire(channel=CLEAN)}, "z")
    graph.ways["z", "a"].down = True  # so that the source does not hear of the new name
    (traffic,) = feed(graph, "z", 0.05, 1)
    graph.hosts["z"].reconfigure(replace(graph.hosts["z"].config, name="kitchen"))
    graph.run(2)
    assert len(traffic.arrived) == 0
    assert logged(graph.hosts["z"], "stops here: it is meant for z, and this node is kitchen")


def test_a_static_tunnel_of_the_same_name_runs_beside_the_mesh():
    graph = mesh(dict.fromkeys(("ab", "bz"), wire()), "z")
    relay = graph.hosts["b"]
    relay.reconfigure(replace(relay.config, tunnels={TUNNEL: TunnelConfig(("z",), starts=True)}))
    static = Traffic(graph, relay, graph.hosts["z"])
    static.offer(20, SIZE, 2)
    (mapped,) = feed(graph, "z", 0.2, 2)
    graph.run(4)
    assert static.loss() == mapped.loss() == 0


def test_damaged_openings_and_statuses_stop_no_member():
    graph = mesh(dict.fromkeys(("ab", "bx", "xz", "az"), wire(channel=CLEAN)), "xz")
    rng = Random(1)

    def damage(packet):
        parts = []
        for kind, body in frames.split_frames(packet):
            if kind in (frames.OPEN, frames.FORWARD, frames.BACKWARD) and rng.random() < 0.5:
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
