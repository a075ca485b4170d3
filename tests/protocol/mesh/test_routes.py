from itertools import pairwise
from random import Random

import pytest

from bncd.lab.graph import scatter
from bncd.protocol.config import MAX_HOPS, MAX_MEMBERS, Ending
from bncd.protocol.mesh.routes import RouteFinder, choose_tree
from bncd.protocol.mesh.survey import conflicts, explain
from bncd.protocol.mesh.topology import Topology
from bncd.protocol.status import LinkState, MappedLink
from bncd.protocol.wire.records import Record

GOOD = MappedLink(LinkState.SOUND, 1e6, 0.1, 0.005)
SILENT = GOOD._replace(state=LinkState.SILENT)
RING = dict.fromkeys(("ab", "bz", "ac", "cd", "dz", "ae", "ef", "fg", "gz", "bc"), GOOD)


def at(rate):
    return GOOD._replace(rate=rate * 1e6)


def router(edges, here="a", one_way=None):
    """Node ids are the names. `one_way` overrides single directions."""
    directions = edges | {edge[::-1]: link for edge, link in edges.items()} | (one_way or {})
    records = {}
    for (start, end), link in directions.items():
        record = records.setdefault(start.encode(), Record(start, {"default": Ending()}, {}))
        if link:
            record.links[end.encode()] = link
    return RouteFinder(Topology(here.encode(), records))


def routes(edges, current=(), most=4, **how):
    return [
        "".join(route) for route in router(edges, **how).routes("z", [tuple(each) for each in current], most)
    ]


def tree(edges, ends, current=()):
    return ["".join(route) for route in choose_tree(router(edges), ends, [tuple(each) for each in current])]


def test_three_good_hops_beat_one_bad_and_lose_to_one_as_good():
    detour = dict.fromkeys(("ab", "bc", "cz"), GOOD)
    assert routes(detour | {"az": GOOD._replace(rate=2e5, loss=0.45)}) == ["bcz", "z"]
    assert routes(detour | {"az": GOOD._replace(loss=0.45)}) == ["z", "bcz"]


def test_later_routes_share_nothing_for_as_long_as_they_can():
    assert routes(RING, most=3) == ["bz", "cdz", "efgz"]
    assert routes({"ab": GOOD, "bz": GOOD, "bc": GOOD, "cz": GOOD}) == ["bz", "bcz"]


def test_a_route_is_kept_until_another_is_clearly_better():
    def diamond(rate):
        return {"ab": GOOD, "bz": GOOD, "ac": at(rate), "cz": at(rate)}

    assert routes(diamond(1.2), ["bz", "cz"]) == ["bz", "cz"]
    assert routes(diamond(1.4), ["bz", "cz"]) == ["cz", "bz"]
    assert routes(diamond(1.2), ["xz", "bcz"], most=1) == ["cz"]


def test_a_link_counts_only_if_both_ends_list_it():
    assert routes(RING, most=1, one_way={"zb": None}) == ["cdz"]


def test_a_silent_link_is_a_last_resort_and_never_a_spare():
    assert routes({"ab": GOOD, "bz": GOOD}, ["bz"], one_way={"zb": SILENT}) == ["bz"]
    assert routes({"ab": GOOD, "bz": SILENT, "az": at(0.01)}, ["bz", "z"]) == ["z"]


def test_a_new_route_avoids_a_relay_that_is_silent_to_one_neighbour():
    edges = RING | {"cd": at(0.5)}
    assert routes(edges, ["bz"], most=1, one_way={"ab": SILENT}) == ["cdz"]
    assert routes(edges | {"ab": SILENT}, ["bz"], most=1) == ["cbz"]  # b says the same of a, so it lives


@pytest.mark.parametrize("worse", [GOOD._replace(fading=0.3), GOOD._replace(is_metered=True)])
def test_unsteady_and_metered_links_come_later(worse):
    assert routes({"az": worse, "ab": GOOD, "bz": GOOD}) == ["bz", "z"]


def test_data_moves_to_a_link_that_is_not_measured_only_once_that_has_stood_by():
    edges = dict.fromkeys(("ab", "bz", "ac", "cz"), GOOD)
    assert routes(edges | {"az": GOOD._replace(is_measured=False)}, ["bz", "cz"], most=2) == ["bz", "z"]
    assert routes(edges | {"az": GOOD}, ["bz", "z"], most=1) == ["z"]


def test_a_channel_that_others_fill_costs_more_but_a_routes_own_traffic_does_not():
    radio, busy = GOOD._replace(radio=1), GOOD._replace(radio=1, air=0.9)
    edges = {"az": radio, "zx": radio, "xy": radio, "ab": at(2), "bz": at(2)}
    assert routes(edges, ["z"], most=1, one_way={"az": busy}) == ["z"]
    assert routes(edges, ["z"], most=1, one_way={"xy": busy}) == ["bz"]


def test_routes_are_rivals_only_where_one_channel_limits_them():
    def rivals(first_hops, second_hops):
        edges = dict(zip(("ab", "bz", "ac", "cz"), (*first_hops, *second_hops), strict=True))
        return router(edges).rivals([("b", "z"), ("c", "z")])

    radio, other_radio = GOOD._replace(radio=1), GOOD._replace(radio=2)
    assert rivals((radio, radio), (radio, radio)) == [("c", "z")]
    assert not rivals((radio, radio), (other_radio, other_radio))
    assert not rivals((radio, at(0.1)), (radio, at(0.1)))
    assert not rivals((radio, radio), (GOOD, GOOD))


def test_a_route_of_too_many_hops_gives_way_to_a_slow_one_or_is_explained():
    line = dict.fromkeys(pairwise(["a", *(f"n{index}" for index in range(MAX_HOPS)), "z"]), GOOD)
    assert routes(line | {("a", "z"): at(0.001)}) == ["z"]
    assert tree(line | {("a", "z"): at(0.001)}, "z") == ["z"]
    assert routes(line) == tree(line, "z") == []
    assert explain(router(line), "z", "default") == "z is 33 hops away, and the limit is 32"


def test_a_tree_shares_a_link_where_separate_routes_would_not():
    edges = {"ab": GOOD, "bx": at(4), "by": at(4), "ax": at(0.9), "ay": at(0.9)}
    assert tree(edges, "xy") == ["x", "xby"]


@pytest.mark.parametrize(
    ("sideways", "expected"),
    [
        (at(0.6), "bc"),
        (at(0.6)._replace(radio=1), "c"),
        (at(0.6)._replace(is_measured=False), "c"),
    ],
    ids=["cable", "radio", "unknown"],
)
def test_a_screen_that_group_frames_could_reach_is_fed_sideways_only_by_a_cable(sideways, expected):
    edges = {"ab": at(0.6)._replace(radio=1), "ac": at(0.35)._replace(radio=1), "bc": sideways}
    assert choose_tree(router(edges), "bc", [], has_group_frames=True) == [("b",), tuple(expected)]


def test_a_tree_keeps_its_branches_but_for_a_dead_or_clearly_worse_one():
    edges = dict.fromkeys(("ab", "bx", "by", "bc"), GOOD)
    assert tree(edges | {"ay": at(1.2)}, "xy", ["bx", "by"]) == ["bx", "by"]
    assert tree(edges | {"ay": at(1.5)}, "xy", ["bx", "by"]) == ["bx", "y"]
    assert tree(edges | {"by": SILENT, "cy": GOOD}, "xy", ["bx", "by"]) == ["bx", "bcy"]


@pytest.mark.parametrize("seed", range(10))
def test_on_a_changing_graph_routes_never_loop_and_branches_never_meet_again(seed):
    rng, edges = Random(seed), scatter(30, seed)
    ends, branches, paths = [f"n{index}" for index in rng.sample(range(1, 30), 6)], [], []
    for _ in range(6):
        view = router({edge: rng.choice([SILENT, *map(at, (0.3, 1, 1, 3))]) for edge in edges}, "n0")
        branches, paths = choose_tree(view, ends, branches), view.routes(ends[0], paths, 4)
        assert [route[-1] for route in branches] == ends
        links = {link for route in branches for link in pairwise(("n0", *route))}
        assert len(links) == len({end for _, end in links})
        assert all(len({"n0", *route}) == len(route) + 1 for route in paths)
        assert view.routes(ends[0], paths, 4) == paths


def test_an_unknown_name_or_tunnel_is_explained():
    view = router({("a", "office"): GOOD})
    assert explain(view, "office", "default") is None
    assert explain(view, "Ofice", "default").endswith("did you mean office?")
    assert explain(view, "barn", "default") == "no member named barn is in reach (in reach: office)"
    assert explain(view, "office", "cam") == "no tunnel named cam ends at office (it has: default)"
    assert explain(view, "a", "default") == "a is this node itself"


def test_members_past_the_limit_are_refused_by_name():
    edges = {("a", f"n{index:03}"): GOOD for index in range(MAX_MEMBERS)}
    view = router(edges)
    assert len(view.topology.members) == MAX_MEMBERS
    (conflict,) = conflicts(view.topology)
    assert "refuses n249;" in conflict
    assert explain(view, "n249", "default").endswith("has no place for n249")
    assert explain(router(edges, "n249"), "a", "default").endswith("this node")
