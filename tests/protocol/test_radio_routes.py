"""Routes through a mesh whose links share one radio channel. Low bit rates keep the packets few."""

from itertools import combinations
from statistics import median

import pytest

from bncd.lab.air import Fades
from bncd.lab.graph import Graph
from bncd.lab.wire import wifi
from bncd.protocol.config import Priority
from tests.protocol.rig import CLEAN, assert_intact, change_tunnel
from tests.protocol.test_mapped_flows import feed, mesh, used
from tests.protocol.ways import MBIT, wire

GOOD = wifi(6)
SEEDS = (1, 2)


def mapped(graph, start, end):
    return next(each for each in graph.mesh("a").status().members if each.name == start).links[end]


def states(graph):
    return {path.name: path.state for path in graph.hosts["a"].status().tunnels[0].paths}


def set_bit_rate(graph, one, other, mbit):
    for way in graph.directions(one, other):
        way.change(rate=wifi(mbit).rate, access=wifi(mbit).access)


@pytest.mark.parametrize(
    ("model", "mbit", "is_radio"),
    [
        (wifi(24), 15.5, True),
        (wifi(2), 1.65, True),
        (wifi(6, 0.55), 2.5, True),
        (wire(10, 0.1, CLEAN), 10, False),
        (wire(0.5, 0.1, CLEAN), 0.5, False),
    ],
)
def test_a_brief_train_finds_the_rate_with_retries_and_tells_a_radio_from_a_cable(model, mbit, is_radio):
    rates = []
    for seed in SEEDS:
        graph = Graph({"ab": model}, seed)
        graph.start()
        graph.run(7)
        rates += [mapped(graph, *ends).rate / MBIT for ends in ("ab", "ba")]
        assert (graph.mesh("a").status().channel is not None) == is_radio
        assert graph.ways["a", "b"].bytes < 150_000
    assert median(rates) == pytest.approx(mbit, rel=0.25)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_crowd_measures_only_the_links_that_routes_take_and_finds_the_detour(seed):
    edges = dict.fromkeys(map("".join, combinations("abcdez", 2)), wifi(24)) | {"az": wifi(2, 0.4)}
    graph = mesh(edges, "z", seed)
    graph.run(8)
    links = [link for each in graph.mesh("a").status().members for link in each.links.values()]
    assert sum(link.is_measured for link in links) < len(links) / 2
    assert next(iter(states(graph))).count(">") == 1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.many_cases
def test_an_overload_takes_one_route_of_a_channel_and_moves_neither_it_nor_the_rates(seed):
    graph = mesh(dict.fromkeys(("ab", "bz", "ac", "cz"), GOOD), "z", seed)
    graph.run(3)
    first, second = (name[0] for name in states(graph))
    feed(graph, "z", 3, 6)
    taken, spare = used(graph, [("a", first), ("a", second)], 6)
    assert taken > 1.5
    assert spare < 0.05 * taken
    assert mapped(graph, "a", first).rate > 1.3 * taken * MBIT
    assert graph.mesh("z").status().channel.is_full


def test_a_cable_beside_a_radio_is_still_bonded():
    graph = mesh({"az": wifi(2), "ab": wire(1.5, 5, CLEAN), "bz": wire(1.5, 5, CLEAN)}, "z")
    feed(graph, "z", 2.2, 5)
    graph.run(2)
    assert min(used(graph, ["az", "ab"], 3)) > 0.5


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_steady_route_beats_a_shorter_one_that_keeps_failing_and_nothing_is_lost(seed):
    graph = mesh(dict.fromkeys(("ab", "bc", "cz", "bz"), GOOD) | {"ab": wifi(24)}, "z", seed)
    graph.run(4)
    (traffic,) = feed(graph, "z", 0.1, 22, echo=True)
    for is_down, seconds in ((False, 1), (True, 2), (False, 6), (True, 2)):
        graph.cut("b", "z", down=is_down)
        graph.run(seconds)
    graph.cut("b", "z", down=False)
    short_cut, steady = used(graph, ["bz", "bc"], 10)
    assert short_cut < 0.5 * steady
    graph.run(25)
    assert_intact(traffic)
    assert traffic.loss() == 0
    assert next(iter(states(graph))) == "b>z"


@pytest.mark.parametrize("seed", SEEDS)
def test_short_fades_on_the_only_route_cause_no_churn(seed):
    graph = mesh(dict.fromkeys(("ab", "bz"), wifi(6, 0.3, Fades(1.0, 0.15))), "z", seed)
    feed(graph, "z", 0.2, 20)
    graph.run(8)
    records = graph.mesh("a").status().records
    graph.run(12)
    assert graph.mesh("a").status().records - records <= 6
    assert graph.hosts["a"].status().tunnels[0].counters.resent_rows == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_a_steady_route_beats_a_like_one_that_fades_briefly(seed):
    edges = dict.fromkeys(("ab", "bz"), wifi(9, 0.1, Fades(1.0, 0.3))) | dict.fromkeys(("ac", "cz"), GOOD)
    graph = mesh(edges, "z", seed)
    (traffic,) = feed(graph, "z", 0.2, 14)
    graph.run(8)
    fading, steady = used(graph, ["ab", "ac"], 6)
    assert fading < steady
    assert traffic.loss(until=graph.now - 1) == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_a_screen_that_walks_away_from_its_relay_loses_nothing(seed):
    graph = mesh(dict.fromkeys(("ab", "bc", "cz", "by", "cy"), wifi(24)), "yz", seed)
    screens = feed(graph, "yz", 0.5, 4)
    assert used(graph, ["by"], 2)[0] > 0.4
    graph.cut("b", "y")
    graph.run(4)
    for screen in screens:
        assert_intact(screen)
        assert screen.loss() == 0


def test_the_burst_after_one_screen_has_moved_costs_the_other_nothing():
    graph = mesh(dict.fromkeys(("ab", "bc", "cz", "by", "cy"), wifi(24, 0.1)), "yz", 2)
    screens = feed(graph, "yz", 1.5, 5)
    graph.run(3)
    graph.cut("b", "y")
    graph.run(3.5)
    assert [screen.loss() for screen in screens] == [0, 0]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_links_rate_follows_it_down_and_up_within_seconds_and_so_does_the_route(seed):
    graph = mesh(dict.fromkeys(("az", "ab", "bz"), wifi(12)), "z", seed)
    feed(graph, "z", 1, 23)
    graph.run(3)
    for mbit, route, least, most in ((1, "b>z", 0.3, 2), (12, "z", 6, 12)):
        set_bit_rate(graph, "a", "z", mbit)
        graph.run(10)
        assert least < mapped(graph, "a", "z").rate / MBIT < most
        assert states(graph)[route] == "active"


def test_every_member_knows_who_takes_the_air_and_how_urgently():
    graph = mesh(dict.fromkeys(("az", "zb", "bc"), GOOD), "z")
    change_tunnel(graph.hosts["a"], priority=Priority.HIGH)
    feed(graph, "z", 1.5, 5)
    graph.run(4)
    before = graph.air.stations["a"].busy_seconds
    graph.run(1)
    far = graph.mesh("c")
    user = far.channel_of(far.link_to("b")).users[0]
    assert (user.member, user.to, user.priority) == ("a", "z", Priority.HIGH)
    assert user.air == pytest.approx(graph.air.stations["a"].busy_seconds - before, abs=0.12)
    graph.run(10)
    assert far.channel_of(far.link_to("b")).users == ()
