"""The cheapest ways through a topology, by Dijkstra's algorithm."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise

from bncd.protocol.routing.topology import SHARED, SUSPECT, Topology

CLEAR_GAIN = 1.3  # a way is left only for one that it costs this many times; measured rates are that noisy

NodePath = tuple[bytes, ...]  # node ids, from the start to the end
MeshRoute = tuple[str, ...]  # the names of the members after this node
Surcharge = Callable[[bytes, bytes], int]  # on the link between these two


def no_surcharge(_start: bytes, _end: bytes) -> int:
    return 0


def hop_surcharge(_start: bytes, _end: bytes) -> int:
    """Puts the fewest hops before the least air time."""
    return SHARED


def cheapest_ways(
    topology: Topology, starts: Collection[bytes], surcharge: Surcharge = no_surcharge
) -> Iterator[NodePath]:
    """A way to each node from the nearest of the starts, the cheapest first. It avoids suspects."""
    costs, suspects = topology.costs, topology.suspects
    frontier: list[tuple[int, NodePath]] = sorted((0, (start,)) for start in starts)
    reached = set()
    while frontier:
        cost, way = heapq.heappop(frontier)
        node = way[-1]
        if node in reached:
            continue
        reached.add(node)
        yield way
        if node in suspects and len(way) > 1:
            cost += SUSPECT
        for neighbour, link_cost in costs[node].items():
            if neighbour not in reached:
                heapq.heappush(frontier, (cost + link_cost + surcharge(node, neighbour), (*way, neighbour)))


def cheapest_way(topology: Topology, starts: Collection[bytes], end: bytes, surcharge: Surcharge) -> NodePath:
    return next(way for way in cheapest_ways(topology, starts, surcharge) if way[-1] == end)


def cost_of(topology: Topology, way: NodePath, surcharge: Surcharge = no_surcharge) -> int:
    return sum(topology.costs[start][end] + surcharge(start, end) for start, end in pairwise(way))


def is_clear_gain(new_cost: int, present_cost: int) -> bool:
    (new_faults, new_time), (faults, time) = divmod(new_cost, SHARED), divmod(present_cost, SHARED)
    return (new_faults, new_time * CLEAR_GAIN) < (faults, time)


def way_of(topology: Topology, route: Sequence[str]) -> NodePath | None:
    """Turns member names into node ids. Returns None unless all of the route is still on the map."""
    way = (topology.here, *(topology.nodes.get(name, b"") for name in route))
    is_whole = all(end in topology.costs[start] for start, end in pairwise(way))
    return way if route and is_whole and len(set(way)) == len(way) else None


def route_of(topology: Topology, way: NodePath) -> MeshRoute:
    return tuple(topology.names[node] for node in way[1:])
