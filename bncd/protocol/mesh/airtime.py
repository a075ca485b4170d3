"""Which links share a radio channel, and who uses how much of it, as far as the map shows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from math import inf

from bncd.protocol.config import Priority
from bncd.protocol.link.scheduler import FLOOR
from bncd.protocol.mesh.topology import NodePath, Topology
from bncd.protocol.status import AirUser, ChannelUse, MappedLink

RANGE = 3  # radio hops; a sender keeps others off the air far beyond where its packets can be read
# More urgent traffic is left this many times the air that it takes. One that is held back thus gains with
# each record, until it has enough.
HEADROOM = 1.4

RadioId = tuple[bytes, int]  # a member's node id, and its number for one of its radios


class Airtime:
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._in_range: dict[RadioId, set[RadioId]] = {}

    def radio(self, start: bytes, end: bytes) -> RadioId | None:
        """Returns the radio that sends on a link. A link is on the air if either of its ends says so."""
        link, back = self.topology.link(start, end), self.topology.link(end, start)
        return (start, link.radio or 1) if link and (link.radio or (back and back.radio)) else None

    def use(self, start: bytes, end: bytes) -> ChannelUse | None:
        """Returns who uses a link's channel, the heaviest first. None if the link is no radio."""
        if self.radio(start, end) is None:
            return None
        names = self.topology.names
        users = [
            AirUser(names[node], names[to], link.air, link.rate, link.priority)
            for node, to, link in self.senders(start, end)
        ]
        return ChannelUse(tuple(sorted(users, key=lambda user: -user.air)))

    @cached_property
    def own_channel(self) -> ChannelUse | None:
        """The fullest of the channels that this node has a radio on."""
        here = self.topology.here
        ends = {self.radio(here, end): end for end in self.topology.costs[here]}  # one link for each radio
        uses = filter(None, (self.use(here, end) for end in ends.values()))
        return max(uses, key=lambda use: use.air, default=None)

    def senders(self, start: bytes, end: bytes) -> Iterator[tuple[bytes, bytes, MappedLink]]:
        """Yields the links in use on this link's channel, each with its start and its end."""
        radio = self.radio(start, end)
        return (each for other, each in self._busy if radio in self._range_of(other))

    def left(self, start: bytes, end: bytes, priority: Priority) -> float:
        """Returns the share of a link's channel that more urgent senders leave to this priority."""
        urgent = sum(link.air for link in self._others(start, end) if link.priority < priority)
        return max(1 - HEADROOM * urgent, FLOOR)

    def allowance(self, start: bytes, end: bytes, priority: Priority) -> float:
        """Returns the share of the air that a link may take at this priority, beside more urgent senders.

        Stations take turns whatever they carry, so the less urgent ones must hold themselves back.
        """
        if (left := self.left(start, end, priority)) == 1:
            return inf
        rivals = [link for link in self._others(start, end) if link.priority == priority]
        return max(left - sum(link.air for link in rivals), left / (len(rivals) + 1))

    def air_of_others(self, own_paths: Iterable[NodePath]) -> dict[RadioId, float]:
        """Returns the share of each radio's channel that goes to links off these paths, where any does."""
        own = {hop for path in own_paths for hop in (*pairwise(path), *pairwise(path[::-1]))}
        shares = defaultdict[RadioId, float](float)
        for radio, (node, to, link) in self._busy:
            for other in self._range_of(radio) if (node, to) not in own else ():
                shares[other] += link.air
        return dict(shares)

    def takes_air_from(self, path: NodePath, better: NodePath, margin: float) -> bool:
        """Whether a channel limits the better path, and the other would spend about as much of it."""
        seconds = self.topology.byte_seconds
        slowest_cable = max((seconds(*hop) for hop in pairwise(better) if not self.radio(*hop)), default=0.0)
        radios = filter(None, (self.radio(*hop) for hop in pairwise(better)))
        return any(
            slowest_cable <= self._seconds_near(radio, better) <= margin * self._seconds_near(radio, path)
            for radio in radios
        )

    def _others(self, start: bytes, end: bytes) -> list[MappedLink]:
        return [link for node, to, link in self.senders(start, end) if (node, to) != (start, end)]

    def _seconds_near(self, radio: RadioId, path: NodePath) -> float:
        """Returns the air that a byte on this path takes of a radio's channel."""
        hops = [hop for hop in pairwise(path) if self.radio(*hop) in self._range_of(radio)]
        return sum(self.topology.byte_seconds(*hop) for hop in hops)

    @cached_property
    def _busy(self) -> list[tuple[RadioId, tuple[bytes, bytes, MappedLink]]]:
        records = self.topology.records
        return [
            (radio, (node, to, link))
            for node, record in records.items()
            for to, link in record.links.items()
            if link.is_busy and to in records and (radio := self.radio(node, to))
        ]

    def _range_of(self, radio: RadioId) -> set[RadioId]:
        if radio not in self._in_range:
            found, latest = {radio}, {radio}
            for _ in range(RANGE):
                latest = {other for each in latest for other in self._heard_by(each)} - found
                found |= latest
            self._in_range[radio] = found
        return self._in_range[radio]

    def _heard_by(self, radio: RadioId) -> Iterator[RadioId]:
        node = radio[0]
        for neighbour in self.topology.costs[node]:
            if self.radio(node, neighbour) == radio and (other := self.radio(neighbour, node)):
                yield other
