"""A tree from this node to several members, which spends little air time by sharing links.

The least such tree is a hard problem. Joining the nearest member to the tree, again and again, comes close
(Takahashi and Matsuyama).
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import pairwise

from bncd.protocol.config import MAX_HOPS
from bncd.protocol.routing.routes import Router
from bncd.protocol.routing.search import MeshRoute, NodePath, cheapest_ways, is_clear_gain, route_of, way_of
from bncd.protocol.routing.topology import Topology

Tree = dict[bytes, NodePath]  # the way from this node to each destination


def choose_tree(
    router: Router, destinations: Collection[str], current: Sequence[MeshRoute]
) -> list[MeshRoute]:
    """Returns a route to each destination. The current tree stays where nothing is clearly better."""
    topology = router.topology
    ends = [node for name in destinations if router.best_way(node := topology.nodes[name])]
    tree = _grown(topology, _what_is_left(topology, current, ends), ends)
    for end in ends:
        tree = _with_better_branch(topology, tree, end)
    fresh = _grown(topology, {}, ends)
    if is_clear_gain(_cost(topology, fresh), _cost(topology, tree)):
        tree = fresh
    if any(len(way) - 1 > MAX_HOPS for way in tree.values()):
        tree = router.shortest
    return [route_of(topology, tree[end]) for end in ends]


def _what_is_left(topology: Topology, current: Sequence[MeshRoute], ends: Collection[bytes]) -> Tree:
    tree: Tree = {}
    for route in current:
        way, reached = way_of(topology, route), _ways_within(topology, tree)
        if way and way[-1] in ends and _is_branch(way, reached):
            tree[way[-1]] = way
    return tree


def _is_branch(way: NodePath, reached: dict[bytes, NodePath]) -> bool:
    """Whether the path never meets the tree again once it has left it."""
    return all(reached[node] == way[: len(reached[node])] for node in way if node in reached)


def _grown(topology: Topology, tree: Tree, ends: Collection[bytes]) -> Tree:
    tree = dict(tree)
    while missing := set(ends) - tree.keys():
        reached = _ways_within(topology, tree)
        branch = next(way for way in cheapest_ways(topology, reached) if way[-1] in missing)
        tree[branch[-1]] = reached[branch[0]] + branch[1:]
    return tree


def _with_better_branch(topology: Topology, tree: Tree, end: bytes) -> Tree:
    """Replaces the part of the tree that serves only this destination, if a clearly cheaper one exists."""
    rest = {other: way for other, way in tree.items() if other != end}
    regrown, shared = _grown(topology, rest, [end]), _cost(topology, rest)
    is_better = is_clear_gain(_cost(topology, regrown) - shared, _cost(topology, tree) - shared)
    return regrown if is_better else tree


def _ways_within(topology: Topology, tree: Tree) -> dict[bytes, NodePath]:
    """The way to each node that the tree passes."""
    ways = [(topology.here,), *tree.values()]
    return {node: way[: position + 1] for way in ways for position, node in enumerate(way)}


def _cost(topology: Topology, tree: Tree) -> int:
    links = {link for way in tree.values() for link in pairwise(way)}
    return sum(topology.costs[start][end] for start, end in links)
