"""The mesh as one node sees it at one moment: who can be reached, by what name, and at what cost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from statistics import median_high
from typing import NamedTuple

from bncd.protocol.config import MAX_MEMBERS, MAX_NAME_BYTES
from bncd.protocol.status import ASSUMED_RATE, LinkState, MappedLink
from bncd.protocol.wire.records import Claim, Record

# A cost is air time, in nanoseconds for a kilobyte. Each of these outweighs any sum of those before.
SHARED = 1 << 48  # a link or relay that another route of the same stream uses
SUSPECT = 1 << 64  # a member that is silent to one neighbour, which the others may have yet to notice
LAST_RESORT = 1 << 80  # a silent link
METERED_FACTOR = 1000
# A fade costs far more than its time: it wastes the air, stalls the flow, and calls for repair.
FADING_POWER = 4

_SECOND = 1e12  # for each byte, as a cost

ALIAS_MARK, ALIAS_DIGITS = "~", 6

NodePath = tuple[bytes, ...]  # node ids, from the start to the end


class Claimant(NamedTuple):
    rank: int
    node: bytes


def holder(claimants: list[Claimant]) -> bytes | None:
    """Returns the first of these sorted claimants, or None if the first two have the same rank."""
    first, *others = claimants
    return None if others and others[0].rank == first.rank else first.node


class Topology:
    def __init__(self, here: bytes, records: Mapping[bytes, Record], *, is_map_client: bool = False) -> None:
        """A link counts only if both of its ends list it. A map client lists its own links alone."""
        self.here = here
        self._own = records[here]
        self._is_map_client = is_map_client
        self.missing: set[bytes] = set()  # those that a member lists, and whose records are not held
        self.hops = {here: 0}  # the fewest to each node that can be reached
        self.records: dict[bytes, Record] = {}  # of those that are members
        reached = [here]
        for node in reached:
            record = self.records[node] = records[node]
            self.missing.update([each for each in record.links if each not in records])
            for neighbour in record.links:
                if neighbour not in self.hops and self._is_mutual(node, records.get(neighbour)):
                    self.hops[neighbour] = self.hops[node] + 1
                    reached.append(neighbour)
        if is_map_client:
            del self.records[here]

    @cached_property
    def namesakes(self) -> dict[str, list[Claimant]]:
        """Who claims each name, in the order of their ranks. Routes need no other claims."""
        namesakes = defaultdict(list)
        for node, record in self.records.items():
            namesakes[record.name].append(Claimant(record.rank(0), node))
        return {name: sorted(claimants) for name, claimants in namesakes.items()}

    @cached_property
    def claimants(self) -> dict[Claim, list[Claimant]]:
        """The same for every claim."""
        claimants: dict[Claim, dict[bytes, int]] = defaultdict(dict)
        for node, record in self.records.items():
            for place, claim in enumerate(record.claims):
                claimants[claim].setdefault(node, record.rank(place))
        return {
            claim: sorted(Claimant(rank, node) for node, rank in ranks.items())
            for claim, ranks in claimants.items()
        }

    @cached_property
    def names(self) -> dict[bytes, str]:
        """Each member's name or alias, newcomers last. The same records give the same names everywhere."""
        names = {}
        for node in sorted(self.records, key=lambda node: (self.records[node].yields, node)):
            name = self.records[node].name
            names[node] = name if holder(self.namesakes[name]) == node else alias(name, node)
        return names

    @cached_property
    def nodes(self) -> dict[str, bytes]:
        return {name: node for node, name in self.names.items()}

    @cached_property
    def members(self) -> dict[str, Record]:
        """The records by name, up to `MAX_MEMBERS`. The rest still relay, or the mesh might fall apart."""
        return {name: self.records[node] for node, name in list(self.names.items())[:MAX_MEMBERS]}

    def links_of(self, node: bytes) -> Mapping[bytes, MappedLink]:
        """The links that a member lists. This node has its own even where it is no member."""
        record = self._own if node == self.here else self.records.get(node)
        return record.links if record else {}

    def is_holder(self, member: str, claim: Claim) -> bool:
        """Whether the member has what it claims, though others may claim it too."""
        return holder(self.claimants[claim]) == self.nodes[member]

    @property
    def is_refused(self) -> bool:
        return not self._is_map_client and self.names[self.here] not in self.members

    @cached_property
    def costs(self) -> dict[bytes, dict[bytes, int]]:
        """The cost of each link, by its start and its end."""
        records = self.records
        return {
            node: {
                neighbour: _cost(link, records[neighbour].links.get(node, link), self.usual_rate)
                for neighbour, link in record.links.items()
                if self._is_mutual(node, records.get(neighbour))
            }
            for node, record in (records | {self.here: self._own}).items()
        }

    def link(self, start: bytes, end: bytes) -> MappedLink | None:
        return self.links_of(start).get(end)

    def byte_seconds(self, start: bytes, end: bytes) -> float:
        return self.costs[start][end] % SHARED / _SECOND

    def is_guessed(self, start: bytes, end: bytes) -> bool:
        """Whether a link's cost is only assumed, and will be measured once a route takes it."""
        links = filter(None, (self.link(start, end), self.link(end, start)))
        return not any(link.is_measured or link.is_metered for link in links)

    @cached_property
    def usual_rate(self) -> float:
        """What a link is taken to carry until it is measured."""
        links = (link for record in self.records.values() for link in record.links.values())
        return median_high(
            [link.rate * (1 - link.loss) for link in links if link.is_measured] or [ASSUMED_RATE]
        )

    @cached_property
    def suspects(self) -> set[bytes]:
        """The members that a neighbour calls silent. If both ends say so, only their link has failed."""
        accusations = {
            (node, neighbour)
            for node, record in self.records.items()
            for neighbour, link in record.links.items()
            if link.state is LinkState.SILENT
        }
        return {accused for accuser, accused in accusations if (accused, accuser) not in accusations}

    def _is_mutual(self, node: bytes, neighbour: Record | None) -> bool:
        return neighbour is not None and (
            node in neighbour.links or (self._is_map_client and node == self.here)
        )


def alias(name: str, node: bytes) -> str:
    """What a member goes by unless it has its name to itself, or had it first."""
    stem = name.encode()[: MAX_NAME_BYTES - len(ALIAS_MARK) - ALIAS_DIGITS].decode(errors="ignore")
    return stem + ALIAS_MARK + node.hex()[:ALIAS_DIGITS]


def link_cost(link: MappedLink) -> int:
    return _cost(link, link, link.rate)


def _cost(link: MappedLink, back: MappedLink, usual_rate: float) -> int:
    """Each link repairs its own loss, so loss costs air time there and does not compound."""
    known = link if link.is_measured else back
    rate = known.rate * (1 - min(known.loss, 0.99)) if known.is_measured else usual_rate
    air_time = _SECOND / rate / (1 - max(link.fading, back.fading)) ** FADING_POWER
    state = max(link.state, back.state)
    if link.is_metered or back.is_metered:
        air_time *= METERED_FACTOR
    return min(max(int(air_time), 1), SHARED >> 8) + LAST_RESORT * (state is LinkState.SILENT)
