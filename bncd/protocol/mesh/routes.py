"""Routes and trees from this node, by Dijkstra's algorithm.

The first route to a member is that of least air time, and further ones share little with it. The cheapest
tree to several members is a hard problem, but joining the nearest one to the tree, again and again, comes
close (Takahashi and Matsuyama).
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise

from bncd.protocol.config import MAX_HOPS
from bncd.protocol.mesh.airtime import Airtime
from bncd.protocol.mesh.topology import LAST_RESORT, SHARED, SUSPECT, NodePath, Topology

CLEAR_GAIN = 1.3  # a path is left only for one that it costs this many times; measured rates are that noisy
# What a channel that others fill adds to a link's cost. Under the square of the first, load alone cannot move
# a route to and fro.
CROWDING = 0.6
# Divides the cost of the way to where a branch starts. Of two trees that cost alike, the shallower is safer.
DEPTH_DISCOUNT = 4

MeshRoute = tuple[str, ...]  # the names of the members after this node
PathTree = dict[bytes, NodePath]  # the path from this node to each destination
Surcharge = Callable[[bytes, bytes], int]  # on the link between these two


def no_surcharge(_start: bytes, _end: bytes) -> int:
    return 0


def hop_surcharge(_start: bytes, _end: bytes) -> int:
    """Puts the fewest hops before the least air time."""
    return SHARED


def cheapest_paths(
    topology: Topology, starts: Mapping[bytes, int], surcharge: Surcharge = no_surcharge
) -> Iterator[NodePath]:
    """A path to each node from one of the starts, which each have a cost. The cheapest comes first."""
    costs, suspects = topology.costs, topology.suspects
    frontier: list[tuple[int, NodePath]] = sorted((cost, (start,)) for start, cost in starts.items())
    reached = set()
    while frontier:
        cost, path = heapq.heappop(frontier)
        node = path[-1]
        if node in reached:
            continue
        reached.add(node)
        yield path
        if node in suspects and len(path) > 1:
            cost += SUSPECT
        for neighbour, link_cost in costs[node].items():
            if neighbour not in reached and neighbour not in starts:
                heapq.heappush(frontier, (cost + link_cost + surcharge(node, neighbour), (*path, neighbour)))


def cheapest_path(topology: Topology, end: bytes, surcharge: Surcharge) -> NodePath:
    return next(path for path in cheapest_paths(topology, {topology.here: 0}, surcharge) if path[-1] == end)


def cost_of(topology: Topology, path: NodePath, surcharge: Surcharge = no_surcharge) -> int:
    return sum(topology.costs[start][end] + surcharge(start, end) for start, end in pairwise(path))


def is_clear_gain(new_cost: int, present_cost: int) -> bool:
    (new_faults, new_time), (faults, time) = divmod(new_cost, SHARED), divmod(present_cost, SHARED)
    return (new_faults, new_time * CLEAR_GAIN) < (faults, time)


def path_of(topology: Topology, route: Sequence[str]) -> NodePath | None:
    """Turns member names into node ids. Returns None unless all of the route is still on the map."""
    path = (topology.here, *(topology.nodes.get(name, b"") for name in route))
    is_whole = all(end in topology.costs[start] for start, end in pairwise(path))
    return path if route and is_whole and len(set(path)) == len(path) else None


def route_of(topology: Topology, path: NodePath) -> MeshRoute:
    return tuple(topology.names[node] for node in path[1:])


class RouteFinder:
    """Finds routes on one topology. It computes the cheapest paths once for all destinations."""

    def __init__(self, topology: Topology) -> None:
        self.topology, self.airtime = topology, Airtime(topology)

    def best_path(self, end: bytes) -> NodePath | None:
        """Returns the cheapest path to the node that is within the limit of hops, or None."""
        path = self._cheapest[end] if _fits(self._cheapest[end]) else self.shortest[end]
        return path if _fits(path) else None

    def routes(self, destination: str, current: Sequence[MeshRoute], most: int) -> list[MeshRoute]:
        """Returns up to `most` routes, the best first. A current one stays unless it is clearly beaten."""
        topology = self.topology
        end = topology.nodes[destination]
        in_use = [path for route in current if (path := path_of(topology, route)) and path[-1] == end]
        chosen: list[NodePath] = []
        used = _Used(self.airtime, in_use)
        cost = partial(cost_of, topology, surcharge=used.surcharge)
        while len(chosen) < most:
            best: NodePath | None = None
            if chosen or used.is_crowded:
                best = cheapest_path(topology, end, used.surcharge)
            if not chosen and not (best and _fits(best)):
                best = self.best_path(end)
            candidates = [
                path for path in (*in_use, best) if path and _fits(path) and used.lacks_a_link_of(path)
            ]
            if not candidates:
                break
            least = cost(candidates[-1])
            path = next(path for path in candidates if not is_clear_gain(least, cost(path)))
            if chosen and cost(path) >= LAST_RESORT:
                break
            # Data stays where it is until a route that only seems better has been measured, by standing by.
            present = candidates[0]
            must_wait = not chosen and path != present and self._is_guessed(path) and cost(present) < SHARED
            for pick in (present, path) if must_wait else (path,):
                chosen.append(pick)
                used.add(pick)
        return [route_of(topology, path) for path in chosen[:most]]

    def rivals(self, routes: Sequence[MeshRoute]) -> list[MeshRoute]:
        """Returns the routes that, used beside the earlier ones, would only take air from those."""
        apart: list[NodePath] = []
        rivals = []
        for route in routes:
            path = path_of(self.topology, route) or ()
            if any(self.airtime.takes_air_from(path, better, CLEAR_GAIN**2) for better in apart):
                rivals.append(route)
            else:
                apart.append(path)
        return rivals

    def _is_guessed(self, path: NodePath) -> bool:
        return any(self.topology.is_guessed(*hop) for hop in pairwise(path))

    @cached_property
    def shortest(self) -> dict[bytes, NodePath]:
        return {
            path[-1]: path for path in cheapest_paths(self.topology, {self.topology.here: 0}, hop_surcharge)
        }

    @cached_property
    def _cheapest(self) -> dict[bytes, NodePath]:
        return {path[-1]: path for path in cheapest_paths(self.topology, {self.topology.here: 0})}


class _Used:
    """The links and relays of the routes chosen so far, and the air that other traffic takes."""

    def __init__(self, airtime: Airtime, in_use: list[NodePath]) -> None:
        self._airtime, self._crowds = airtime, airtime.air_of_others(in_use)
        self.is_crowded = bool(self._crowds)
        self._links: set[tuple[bytes, bytes]] = set()
        self._relays: set[bytes] = set()

    def add(self, path: NodePath) -> None:
        self._links.update(pairwise(path), pairwise(path[::-1]))
        self._relays.update(path[1:-1])

    def surcharge(self, start: bytes, end: bytes) -> int:
        shared = SHARED * (((start, end) in self._links) + (end in self._relays))
        radio = self._airtime.radio(start, end) if self.is_crowded else None
        if radio not in self._crowds:
            return shared
        air_time = self._airtime.topology.costs[start][end] % SHARED
        return shared + int(CROWDING * min(self._crowds[radio], 1.0) * air_time)

    def lacks_a_link_of(self, path: NodePath) -> bool:
        return not self._links.issuperset(pairwise(path))


def _fits(path: NodePath) -> bool:
    return len(path) - 1 <= MAX_HOPS


def choose_tree(
    router: RouteFinder,
    destinations: Collection[str],
    current: Sequence[MeshRoute],
    *,
    has_group_frames: bool = False,
) -> list[MeshRoute]:
    """Returns a route to each destination. The current tree stays where nothing is clearly better."""
    topology = router.topology
    surcharge = partial(_sideways_surcharge, topology) if has_group_frames else no_surcharge
    ends = [node for name in destinations if router.best_path(node := topology.nodes[name])]
    tree = _grown(topology, surcharge, _what_is_left(topology, current, ends), ends)
    for end in ends:
        tree = _with_better_branch(topology, surcharge, tree, end)
    fresh = _grown(topology, surcharge, {}, ends)
    if is_clear_gain(_cost(topology, surcharge, fresh), _cost(topology, surcharge, tree)):
        tree = fresh
    if any(len(path) - 1 > MAX_HOPS for path in tree.values()):
        tree = router.shortest
    return [route_of(topology, tree[end]) for end in ends]


def _what_is_left(topology: Topology, current: Sequence[MeshRoute], ends: Collection[bytes]) -> PathTree:
    tree: PathTree = {}
    for route in current:
        path, reached = path_of(topology, route), _paths_within(topology, tree)
        if path and path[-1] in ends and _is_branch(path, reached):
            tree[path[-1]] = path
    return tree


def _is_branch(path: NodePath, reached: dict[bytes, NodePath]) -> bool:
    """Whether the path never meets the tree again once it has left it."""
    return all(reached[node] == path[: len(reached[node])] for node in path if node in reached)


def _grown(topology: Topology, surcharge: Surcharge, tree: PathTree, ends: Collection[bytes]) -> PathTree:
    tree = dict(tree)
    while missing := set(ends) - tree.keys():
        reached = _paths_within(topology, tree)
        starts = {node: cost_of(topology, path) % SHARED // DEPTH_DISCOUNT for node, path in reached.items()}
        paths = cheapest_paths(topology, starts, surcharge)
        branch = next(path for path in paths if path[-1] in missing)
        tree[branch[-1]] = reached[branch[0]] + branch[1:]
    return tree


def _with_better_branch(topology: Topology, surcharge: Surcharge, tree: PathTree, end: bytes) -> PathTree:
    """Replaces the part of the tree that serves only this destination, if a clearly cheaper one exists."""
    rest = {other: path for other, path in tree.items() if other != end}
    regrown, shared = _grown(topology, surcharge, rest, [end]), _cost(topology, surcharge, rest)
    is_better = is_clear_gain(
        _cost(topology, surcharge, regrown) - shared, _cost(topology, surcharge, tree) - shared
    )
    return regrown if is_better else tree


def _paths_within(topology: Topology, tree: PathTree) -> dict[bytes, NodePath]:
    """The path to each node that the tree passes."""
    paths = [(topology.here,), *tree.values()]
    return {node: path[: position + 1] for path in paths for position, node in enumerate(path)}


def _cost(topology: Topology, surcharge: Surcharge, tree: PathTree) -> int:
    links = {link for path in tree.values() for link in pairwise(path)}
    return sum(topology.costs[start][end] + surcharge(start, end) for start, end in links)


def _sideways_surcharge(topology: Topology, start: bytes, end: bytes) -> int:
    """Counts a radio hop twice if it leads no further from the source.

    An earlier sender is then likely to reach that member too, with the same group frames as the others.
    Only a measurement shows that a link is a cable.
    """
    link = topology.link(start, end)
    may_be_radio = link and (link.radio or not link.is_measured)
    is_sideways = may_be_radio and topology.hops[end] <= topology.hops[start]
    return topology.costs[start][end] % SHARED if is_sideways else 0
