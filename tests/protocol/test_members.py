"""Members that make a map together, on modelled links."""

from dataclasses import replace
from statistics import median

import pytest

from bncd.lab.chain import KEY, TUNNEL, Traffic
from bncd.lab.graph import Graph, ring, scatter
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, LinkConfig, NodeConfig, Rate, TunnelConfig
from bncd.protocol.mesh import survey, topology
from bncd.protocol.session.inbound import FORGET_AFTER
from bncd.protocol.status import LinkState
from bncd.protocol.wire.flooding import MAP_FRAMES
from tests.protocol.rig import CLEAN, HARSH, MILD, SIZE, assert_intact, drops, frames_of, logged, record
from tools.mesh import scale

LINK = LinkConfig((KEY,))


def model(mbit, channel=CLEAN, **more):
    return WireModel(channel, mbit * 125_000, 0.005, queue_packets=200, **more)


def settled(edges, link_model=None, seed=1, **how):
    graph = Graph(dict.fromkeys(edges, link_model or model(1, MILD)), seed, **how)
    graph.start()
    graph.settle()
    return graph


def change(host, **changes):
    host.reconfigure(replace(host.config, **changes))


def link_on_map(graph, viewer, start, end):
    members = graph.mesh(viewer).status().members
    return next(member for member in members if member.name == start).links.get(end)


def load(graph, source, destination, per_second, seconds):
    """Traffic of a static tunnel between two neighbours."""
    change(graph.hosts[source], tunnels={TUNNEL: TunnelConfig((destination,), starts=True)})
    change(graph.hosts[destination], tunnels={TUNNEL: TunnelConfig()})
    graph.run(0.05)
    traffic = Traffic(graph, graph.hosts[source], graph.hosts[destination])
    traffic.offer(per_second, SIZE, seconds)
    return traffic


def test_idle_links_are_tried_so_that_three_good_hops_beat_one_bad():
    """A short train meets few bursts, so the loss that it finds is judged by the median."""
    losses = map(loss_found_beside_three_good_hops, (1, 2, 3))
    assert median(losses) == pytest.approx(0.45, abs=0.17)


def loss_found_beside_three_good_hops(seed):
    edges = {"az": model(1.5, HARSH)} | dict.fromkeys(("ab", "bc", "cz"), model(10, MILD))
    graph = Graph(edges, seed)
    graph.start()
    graph.run(5)
    assert graph.mesh("a").routes("z", [("z",)], 2) == [("b", "c", "z"), ("z",)]
    for ends in ("ab", "bc", "cz"):  # not what is left after the train has yielded to its own queue
        assert link_on_map(graph, "z", *ends).rate == pytest.approx(1.25e6, rel=0.15)
    return link_on_map(graph, "z", "a", "z").loss


@pytest.mark.parametrize("mbit", [0.1, 40])
def test_a_train_finds_a_slow_rate_and_a_fast_one_and_the_map_remembers(mbit):
    graph = settled(["ab"], model(mbit))
    graph.run(5)
    version = graph.mesh("b").version
    graph.run(125)  # the link's own rate drifts meanwhile, and its keys change
    assert graph.mesh("b").version == version
    assert link_on_map(graph, "b", "a", "b").rate == pytest.approx(mbit * 125_000, rel=0.25)
    assert graph.hosts["a"].status().links[0].counters.forwarded == 0


def test_a_member_that_is_starved_of_cpu_still_times_a_train_truly():
    graph = Graph({"ab": model(20)})
    graph.start()
    for turn in range(200):
        graph.at(graph.now + turn * 0.021, lambda: graph.hosts["b"].freeze(0.02))
    graph.settle()
    assert link_on_map(graph, "b", "a", "b").rate == pytest.approx(20 * 125_000, rel=0.1)


def test_a_metered_link_is_not_tried():
    graph = Graph({"ab": model(2)}, link=replace(LINK, metered=True))
    graph.start()
    graph.settle(measured=False)
    graph.run(3)
    assert graph.ways["a", "b"].bytes < 10_000


def test_eight_members_agree_then_cost_little_and_notice_a_death():
    figures = scale.measure(scatter(8, seed=1, neighbours=3), 1, model(0.5, MILD), idle_seconds=5)
    assert figures.holds, figures


@pytest.mark.parametrize("channel", [MILD, HARSH])
def test_a_neighbour_that_dies_under_traffic_is_routed_round_within_a_second(channel):
    graph = settled(["ab", "bc", "cz", "bd", "de", "ez"], model(2, channel))
    load(graph, "b", "c", 100, 4)
    graph.run(2)
    graph.hosts["c"].kill()
    graph.run(0.6 if channel is MILD else 0.85)
    assert graph.mesh("a").routes("z", [("b", "c", "z")], 4) == [("b", "d", "e", "z")]


def test_an_idle_death_is_noticed_and_a_restart_rejoins():
    graph = settled(ring(4))
    graph.hosts["n2"].kill()
    assert graph.settle(measured=False) < 5
    graph.run(1)  # for the log to catch up
    graph.hosts["n2"].start()
    assert graph.settle(measured=False) < 2
    graph.hosts["n2"].start()  # too soon for anyone to miss it
    graph.run(10)
    assert graph.agrees()
    assert logged(graph.hosts["n0"], "mesh: n2 left; members now: 3")
    assert not logged(graph.hosts["n0"], "two members")


def test_harsh_links_do_not_flap_and_a_static_tunnel_works_beside_the_mesh():
    graph = settled(ring(3), model(2, HARSH))
    traffic = load(graph, "n0", "n1", 20, 15)
    for _ in range(160):
        graph.run(0.1)
        links = [link for each in graph.mesh("n2").members.values() for link in each.links.values()]
        assert [link.state for link in links] == [LinkState.SOUND] * 6
    assert_intact(traffic)
    assert traffic.loss() == 0


def test_a_record_that_only_some_have_forgotten_is_asked_for():
    graph = settled(["ab", "bc", "cd"])
    graph.cut("b", "c")
    graph.run(10)
    graph.add_member("e")  # it gets no record of those that are out of reach, which `a` still holds
    graph.join("a", "e", model(1))
    graph.hosts["e"].start()
    graph.run(3)
    graph.cut("b", "c", down=False)
    assert graph.settle(measured=False) < 5


def test_an_idle_member_sends_nothing_for_the_map_and_tells_its_listeners_only_of_changes():
    graph, told = settled(["ab", "bc"], model(1)), []
    graph.run(10)
    graph.mesh("a").on_change(told.append)
    packets = record(graph.ways["b", "a"])
    graph.run(20)
    assert not told
    assert packets
    assert not [kind for packet in packets for kind, _ in frames_of(packet) if kind in MAP_FRAMES]
    graph.hosts["c"].kill()
    graph.run(6)
    assert told


def test_a_flapping_link_costs_more_until_it_has_been_steady():
    graph = settled(["az", "ab", "bz"], model(2))
    load(graph, "a", "z", 20, 12)
    for _ in range(4):
        for down in (True, False):
            graph.cut("a", "z", down=down)
            graph.run(1.2)
    assert graph.mesh("a").routes("z", [("b", "z")], 1) == [("b", "z")]
    graph.run(30)
    assert graph.mesh("a").routes("z", [("b", "z")], 1) == [("z",)]


def test_a_link_that_has_worsened_is_tried_again_once_it_is_idle():
    graph = settled(["ab"], model(4))
    graph.ways["a", "b"].change(rate=125_000)
    load(graph, "a", "b", 200, 6)
    graph.run(8)
    assert link_on_map(graph, "b", "a", "b").rate < 200_000
    graph.ways["a", "b"].change(rate=500_000)
    graph.run(40)
    assert link_on_map(graph, "b", "a", "b").rate > 400_000


@pytest.mark.parametrize("seconds", [8, 70])
@pytest.mark.many_cases
def test_a_split_mesh_heals(seconds):
    """After a long split the link must shake hands anew through the loss, which now and then takes long."""
    assert median(healing_time(seconds, seed) for seed in (1, 2, 3)) < (5 if seconds < FORGET_AFTER else 10)


def healing_time(seconds, seed):
    graph = settled(["ab", "bc", "cd"], model(2, HARSH), seed)
    graph.cut("b", "c")
    graph.run(seconds)
    assert set(graph.mesh("a").members) == {"a", "b"}
    change(graph.hosts["d"], tunnels={"new": TunnelConfig(ending=Ending())})
    graph.cut("b", "c", down=False)
    healed = graph.settle(measured=False)
    graph.run(3)
    assert "new" in graph.mesh("a").members["d"].tunnels
    return healed


def test_a_link_that_works_one_way_leaves_the_map():
    graph = settled(["ab", "bc", "ac"])
    graph.ways["a", "c"].down = True
    graph.run(5)
    assert graph.mesh("a").routes("c", [("c",)], 4) == [("b", "c")]
    assert graph.mesh("c").routes("a", [("a",)], 4) == [("b", "a")]


def test_a_long_record_crosses_harsh_links_of_the_least_mtu():
    tunnels = {f"tunnel-{number:050}": TunnelConfig(ending=Ending()) for number in range(64)}
    graph = settled(["ab", "bc"], model(1, HARSH), tunnels={"a": tunnels}, link=replace(LINK, mtu=256))
    assert graph.mesh("c").members["a"].tunnels.keys() == tunnels.keys()
    assert "too_big" not in drops(graph.hosts["b"])


def test_one_link_serves_whether_one_names_the_other_or_both():
    graph = Graph(dict.fromkeys(["ab", "bc"], model(2, MILD)))
    change(graph.hosts["c"], peers={})
    graph.start()
    graph.run(4)
    assert [len(graph.hosts[name].status().links) for name in "abc"] == [1, 2, 1]
    assert graph.mesh("c").routes("a", [], 1) == [("b", "a")]
    graph.hosts["b"].kill()
    graph.run(5)
    assert set(graph.mesh("c").members) == {"c"}


def test_a_node_with_no_name_is_no_member_until_a_reload_gives_it_one():
    graph = Graph({"ab": model(2)})
    change(graph.hosts["b"], name="")
    graph.start()
    graph.run(8)
    assert set(graph.mesh("a").members) == {"a"}
    assert logged(graph.hosts["a"], "no other member is in reach")
    assert graph.hosts["b"].status().mesh is None
    assert "unknown_frame" not in drops(graph.hosts["b"])
    for name, members in (("b", {"a", "b"}), ("barn", {"a", "barn"}), ("", {"a"})):
        change(graph.hosts["b"], name=name)
        graph.run(2)
        assert set(graph.mesh("a").members) == members


def test_a_map_client_reads_the_map_and_is_on_nobodys():
    graph = settled(["ab", "bc"])
    graph.connect("client", "a", model(100))
    graph.add_host("client", NodeConfig(LINK, {"a": LINK}, is_map_client=True)).start()
    graph.run(0.5)
    map_client = graph.mesh("client")
    assert (map_client.name, set(map_client.members)) == ("", {"a", "b", "c"})
    assert (map_client.routes("c", [], 4), map_client.routes("a", [], 4)) == ([("a", "b", "c")], [("a",)])
    assert map_client.link_to("a").name == "a"
    assert len(graph.mesh("c").members["a"].links) == 1


def test_a_cap_is_the_rate_on_the_map():
    graph = settled(["ab"], model(10), link=replace(LINK, rate=Rate(100_000)))
    assert link_on_map(graph, "b", "a", "b").rate == pytest.approx(100_000, rel=0.15)


def test_of_two_links_to_a_neighbour_the_better_serves_until_it_dies():
    tunnels = {
        "a": {TUNNEL: TunnelConfig(to=("b",), starts=True)},
        "b": {TUNNEL: TunnelConfig(ending=Ending())},
    }
    graph = Graph({"ab": model(0.5, MILD)}, tunnels=tunnels)
    graph.connect("a", "b/wire", model(2))
    change(graph.hosts["a"], peers={"b": LINK, "b/wire": LINK})
    graph.start()
    graph.run(6)
    assert graph.mesh("a").link_to("b").name == "b/wire"
    traffic = Traffic(graph, graph.hosts["a"], graph.hosts["b"])
    traffic.offer(20, 500, 3)
    graph.run(1)
    graph.ways["a", "b/wire"].down = True
    graph.run(4)
    assert graph.mesh("a").link_to("b").name == "b"
    assert_intact(traffic)
    assert traffic.loss() == 0


def test_a_spare_link_that_calls_in_later_is_named_after_its_member():
    graph = settled(["ab"], model(20))
    graph.run(10)
    graph.connect("a", "b/slow", model(0.5))
    change(graph.hosts["a"], peers={"b": LINK, "b/slow": LINK})
    graph.run(3)
    assert [link.peer for link in graph.hosts["b"].status().links] == ["a", "a~2"]


def test_a_member_past_the_limit_is_refused_until_there_is_room(monkeypatch):
    for module in (topology, survey):
        monkeypatch.setattr(module, "MAX_MEMBERS", 3)
    graph = settled(["ab", "bc"], model(0.5))
    graph.run(5)
    graph.add_member("d")
    graph.join("b", "d", model(0.5))
    graph.hosts["d"].start()
    graph.run(9)
    assert all(
        logged(host, "the map is for up to 3 members, so it refuses d") for host in graph.hosts.values()
    )
    assert graph.mesh("d").routes("a", [], 1) == graph.mesh("a").routes("d", [], 1) == []
    graph.hosts["c"].kill()
    graph.run(5)
    assert graph.mesh("a").routes("d", [], 1) == [("b", "d")]
