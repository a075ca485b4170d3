"""Routes from this node to one member: that of least air time, then others that share little with it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise

from bncd.protocol.config import MAX_HOPS
from bncd.protocol.routing.search import (
    MeshRoute,
    NodePath,
    cheapest_way,
    cheapest_ways,
    cost_of,
    hop_surcharge,
    is_clear_gain,
    route_of,
    way_of,
)
from bncd.protocol.routing.topology import LAST_RESORT, SHARED, Topology


class Router:
    """Finds routes on one topology. It computes the cheapest paths once for all destinations."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology

    def best_way(self, end: bytes) -> NodePath | None:
        """Returns the cheapest path to the node that is within the limit of hops, or None."""
        way = self._cheapest[end] if _fits(self._cheapest[end]) else self.shortest[end]
        return way if _fits(way) else None

    def routes(self, destination: str, current: Sequence[MeshRoute], most: int) -> list[MeshRoute]:
        """Returns up to `most` routes, the best first. A current one stays unless it is clearly beaten."""
        topology = self.topology
        end = topology.nodes[destination]
        in_use = [way for route in current if (way := way_of(topology, route)) and way[-1] == end]
        chosen: list[NodePath] = []
        used = _Used()
        cost = partial(cost_of, topology, surcharge=used.surcharge)
        while len(chosen) < most:
            best = (
                cheapest_way(topology, [topology.here], end, used.surcharge) if chosen else self.best_way(end)
            )
            candidates = [way for way in (*in_use, best) if way and _fits(way) and used.lacks_a_link_of(way)]
            if not candidates:
                break
            least = cost(candidates[-1])
            way = next(way for way in candidates if not is_clear_gain(least, cost(way)))
            if chosen and cost(way) >= LAST_RESORT:
                break
            chosen.append(way)
            used.add(way)
        return [route_of(topology, way) for way in chosen]

    @cached_property
    def shortest(self) -> dict[bytes, NodePath]:
        return {way[-1]: way for way in cheapest_ways(self.topology, [self.topology.here], hop_surcharge)}

    @cached_property
    def _cheapest(self) -> dict[bytes, NodePath]:
        return {way[-1]: way for way in cheapest_ways(self.topology, [self.topology.here])}


class _Used:
    """The links and relays of the routes chosen so far."""

    def __init__(self) -> None:
        self._links: set[tuple[bytes, bytes]] = set()
        self._relays: set[bytes] = set()

    def add(self, way: NodePath) -> None:
        self._links.update(pairwise(way), pairwise(way[::-1]))
        self._relays.update(way[1:-1])

    def surcharge(self, start: bytes, end: bytes) -> int:
        return SHARED * (((start, end) in self._links) + (end in self._relays))

    def lacks_a_link_of(self, way: NodePath) -> bool:
        return not self._links.issuperset(pairwise(way))


def _fits(way: NodePath) -> bool:
    return len(way) - 1 <= MAX_HOPS
