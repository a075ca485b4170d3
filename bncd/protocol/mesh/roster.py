"""Remembers the members that have left the map, until they return, are forgotten or are revoked.

It goes by the name that a member claims. So a restart, during which the map may hold two runs of a member
under aliases, leaves nobody behind.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from bncd.protocol.config import MAX_MEMBERS
from bncd.protocol.identity.trust import Trust
from bncd.protocol.mesh.topology import Topology, link_cost
from bncd.protocol.status import Sighting
from bncd.protocol.wire.statements import REVOCATION

MAX_ABSENT = 2 * MAX_MEMBERS  # past that, the one that has been gone longest is forgotten
NEIGHBOURS_KEPT = 8  # of each, which is enough to place it on a drawing


class Roster:
    def __init__(self, trust: Trust, remembered: Iterable[Sighting], topology: Topology) -> None:
        self.absent: dict[str, Sighting] = {}  # by name, those that left first at the front
        self.version = 0  # rises when a member comes or goes, or changes what is listed of it
        self._trust, self._topology = trust, topology
        self._listed: dict[str, object] = {}  # of the members in reach
        self._heard_at: dict[bytes, float] = {}  # of those in reach, by the last neighbour that lost them
        self._keep(sorted(remembered, key=lambda each: each.seen_at))

    def everyone(self, now: float) -> list[Sighting]:
        return [*self.absent.values(), *_sightings(self._topology, self._listed, lambda _: now)]

    def review(self, topology: Topology, now: float) -> None:
        earlier, self._topology = self._topology, topology
        records = topology.records.values()
        listed: dict[str, object] = {record.name: (record.tunnels, record.build) for record in records}
        lost = self._note_losses(earlier, topology, now)
        if listed != self._listed:
            # Those behind a break were heard of until it came.
            cut_at = max(lost.values(), default=now)
            names = self._listed.keys() - listed.keys()
            left = _sightings(earlier, names, lambda node: lost.get(node, cut_at))
            self._listed = listed
            self._keep([*self.absent.values(), *left])

    def review_trust(self) -> None:
        if any(map(self._is_revoked, self.absent.values())):
            self._keep(self.absent.values())

    def forget(self, name: str) -> None:
        self._keep(each for each in self.absent.values() if each.name != name)

    def _note_losses(self, earlier: Topology, topology: Topology, now: float) -> dict[bytes, float]:
        """Returns when each member was last heard whose last neighbour has just given it up."""
        heard_at, lost = self._heard_at, set()
        for node, record in topology.records.items():
            for end, silence in record.lost.items():
                if earlier.link(node, end):
                    heard_at[end] = max(now - silence, heard_at.get(end, -math.inf))
                    lost.add(end)
        self._heard_at = {node: moment for node, moment in heard_at.items() if node in topology.records}
        return {node: heard_at[node] for node in lost if node not in topology.records}

    def _keep(self, sightings: Iterable[Sighting]) -> None:
        gone = [each for each in sightings if each.name not in self._listed and not self._is_revoked(each)]
        self.absent = {each.name: each for each in gone[-MAX_ABSENT:]}
        self.version += 1

    def _is_revoked(self, sighting: Sighting) -> bool:
        return self._trust.statement(REVOCATION, sighting.key) is not None


def _sightings(topology: Topology, names: Iterable[str], seen_at: Callable[[bytes], float]) -> list[Sighting]:
    nodes = (topology.namesakes[name][0].node for name in sorted(names))
    return [_sighting(topology, node, seen_at(node)) for node in nodes]


def _sighting(topology: Topology, node: bytes, seen_at: float) -> Sighting:
    """Its neighbours drop a dead member one by one, so they are read from its own last record."""
    records, record = topology.records, topology.records[node]
    nearest = sorted(
        record.links.keys() & records.keys(), key=lambda end: (link_cost(record.links[end]), end)
    )
    neighbours = tuple(records[end].name for end in nearest[:NEIGHBOURS_KEPT])
    key = record.author.agreement_key if record.author.certificate else b""
    return Sighting(record.name, record.tunnels, record.build, topology.hops[node], neighbours, key, seen_at)
