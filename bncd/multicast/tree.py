"""The tree that multicast takes. Every member works out the same one from the map, so none need be told.

It spans the mesh by its best links. Members that must not read a message are then taken out of it, and those
around them are joined by streams, which they relay as they do any other.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Container, Iterator
from itertools import pairwise

from bncd.protocol.mesh.airtime import RANGE
from bncd.protocol.mesh.routes import RouteFinder
from bncd.protocol.mesh.topology import SUSPECT, Topology

LINK_SHARE = 0.07  # of a link's time, or a radio channel's; the streams' statuses make it about a tenth
MOST_BYTES_PER_SECOND = 200_000  # that a member takes, and that it passes on: each costs CPU everywhere
GUESSED_RANKS = 1.5
FAN_OUT = 2  # among members that hang on one which is taken out

Parents = dict[bytes, bytes | None]  # by node id; each node comes after its parent
Audience = frozenset[bytes]  # of one origin's messages, the origin included


def spanning_tree(topology: Topology) -> Parents:
    """Prim's algorithm. Of links that rank alike it takes the one nearest the root."""
    root = min(topology.records, key=lambda node: (node in topology.suspects, node), default=topology.here)
    parents: Parents = {}
    frontier: list[tuple[float, int, bytes, bytes | None]] = [(0, 0, root, None)]
    while frontier:
        _, depth, node, parent = heapq.heappop(frontier)
        if node in parents:
            continue
        parents[node] = parent
        for neighbour in topology.costs[node].keys() - parents.keys():
            heapq.heappush(frontier, (_rank(topology, node, neighbour), depth + 1, neighbour, node))
    return parents


def _rank(topology: Topology, one: bytes, other: bytes) -> float:
    """Rises by one where the cost is four times as high, so noise seldom moves the tree.

    A link that is not measured must seem far better to be taken, since measuring it takes air.
    """
    cost = max(topology.costs[one][other], topology.costs[other][one])
    cost += SUSPECT * (one in topology.suspects or other in topology.suspects)
    return cost.bit_length() // 2 + GUESSED_RANKS * topology.is_guessed(one, other)


def edges_among(parents: Parents, audience: Container[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Yields a tree of the audience alone.

    Those below a part that is taken out pass a message among themselves, so no one link carries all copies.
    """
    gap_of: dict[bytes | None, bytes] = {}  # for each node that is taken out, the top of its part
    below: dict[bytes, list[bytes]] = defaultdict(list)  # the audience that hangs on each part
    for node, parent in parents.items():
        if node not in audience:
            gap_of[node] = gap_of.get(parent, node)
        elif parent in gap_of:
            below[gap_of[parent]].append(node)
        elif parent:
            yield parent, node
    for top, nodes in below.items():
        if above := parents[top]:
            yield above, nodes[0]
        for place, node in enumerate(nodes[1:]):
            yield nodes[place // FAN_OUT], node


class Tree:
    """This member's place in the tree, on one state of the map."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._router, self._parents = RouteFinder(topology), spanning_tree(topology)
        self._rates: dict[Audience, dict[bytes, float]] = {}
        self._radio_links = sum(
            topology.hops[parent] <= RANGE and self._may_be_radio(parent, node)
            for node, parent in self._parents.items()
            if parent
        )

    def neighbours(self, audience: Audience) -> dict[bytes, float]:
        """Those next to this member, with the bytes a second that each may be sent."""
        if audience not in self._rates:
            here, edges = self.topology.here, edges_among(self._parents, audience)
            nodes = [far if near == here else near for near, far in edges if here in (near, far)]
            self._rates[audience] = {node: self._rate(node, len(nodes)) for node in nodes}
        return self._rates[audience]

    def _rate(self, node: bytes, copies: int) -> float:
        """This member's copies may all leave by one cable, and all the tree's radios nearby share the air."""
        hops = list(pairwise(self._router.best_path(node) or self._router.shortest[node]))
        is_on_air = any(self._may_be_radio(*hop) for hop in hops)
        sharers = max(copies, self._radio_links) if is_on_air else copies
        byte_seconds = sum(self.topology.byte_seconds(*hop) for hop in hops)
        return min(LINK_SHARE / byte_seconds / sharers, MOST_BYTES_PER_SECOND / copies)

    def _may_be_radio(self, start: bytes, end: bytes) -> bool:
        return self._router.airtime.radio(start, end) is not None or self.topology.is_guessed(start, end)
