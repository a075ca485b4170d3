"""The mesh as one node sees it at one moment: who can be reached, by what name, and at what cost."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

from bncd.protocol.config import MAX_MEMBERS, MAX_NAME_BYTES
from bncd.protocol.status import LinkState, MappedLink
from bncd.protocol.wire.records import Record

# A cost is air time, in nanoseconds for a kilobyte. Each of these outweighs any sum of those before.
SHARED = 1 << 48  # a link or relay that another route of the same stream uses
SUSPECT = 1 << 64  # a member that is silent to one neighbour, which the others may have yet to notice
LAST_RESORT = 1 << 80  # a silent link
UNSTEADY_FACTOR, METERED_FACTOR = 4, 1000

ALIAS_MARK, ALIAS_DIGITS = "~", 6


class Topology:
    def __init__(self, here: bytes, records: Mapping[bytes, Record], *, is_guest: bool = False) -> None:
        """A link counts only if both of its ends list it. A guest's are listed by the guest alone."""
        self.here = here
        self._own = records[here]
        self._is_guest = is_guest
        self.hops = {here: 0}  # the fewest to each node that can be reached
        self.records: dict[bytes, Record] = {}  # of those that are members
        reached = [here]
        for node in reached:
            record = self.records[node] = records[node]
            for neighbour in record.links:
                if neighbour not in self.hops and self._is_mutual(node, records.get(neighbour)):
                    self.hops[neighbour] = self.hops[node] + 1
                    reached.append(neighbour)
        if is_guest:
            del self.records[here]

    @cached_property
    def names(self) -> dict[bytes, str]:
        """In order of precedence. Every node that has the same records gives the same names."""
        names: dict[bytes, str] = {}
        taken = set()
        for node in sorted(self.records, key=lambda node: (self.records[node].yields, node)):
            name = self.records[node].name
            names[node] = alias(name, node) if name in taken else name
            taken.add(name)
        return names

    @cached_property
    def nodes(self) -> dict[str, bytes]:
        return {name: node for node, name in self.names.items()}

    @cached_property
    def members(self) -> dict[str, Record]:
        """Those past the limit are left out. They still relay, or the mesh might fall apart."""
        return {name: self.records[node] for node, name in list(self.names.items())[:MAX_MEMBERS]}

    @property
    def is_refused(self) -> bool:
        return not self._is_guest and self.names[self.here] not in self.members

    @cached_property
    def costs(self) -> dict[bytes, dict[bytes, int]]:
        """Of each link, by its start and its end."""
        records = self.records
        return {
            node: {
                neighbour: _cost(link, records[neighbour].links.get(node, link))
                for neighbour, link in record.links.items()
                if self._is_mutual(node, records.get(neighbour))
            }
            for node, record in (records | {self.here: self._own}).items()
        }

    @cached_property
    def suspects(self) -> set[bytes]:
        """Two that each say that the other is silent are both alive, and only their link has failed."""
        accusations = {
            (node, neighbour)
            for node, record in self.records.items()
            for neighbour, link in record.links.items()
            if link.state is LinkState.SILENT
        }
        return {accused for accuser, accused in accusations if (accused, accuser) not in accusations}

    def _is_mutual(self, node: bytes, neighbour: Record | None) -> bool:
        return neighbour is not None and (node in neighbour.links or (self._is_guest and node == self.here))


def alias(name: str, node: bytes) -> str:
    """What a member goes by while another has its name."""
    stem = name.encode()[: MAX_NAME_BYTES - len(ALIAS_MARK) - ALIAS_DIGITS].decode(errors="ignore")
    return stem + ALIAS_MARK + node.hex()[:ALIAS_DIGITS]


def link_cost(link: MappedLink) -> int:
    return _cost(link, link)


def _cost(link: MappedLink, back: MappedLink) -> int:
    """Each link repairs its own loss, so loss costs air time there and does not compound."""
    air_time = 1e12 / (link.rate * (1 - min(link.loss, 0.99)))
    state = max(link.state, back.state)
    if state is LinkState.UNSTEADY:
        air_time *= UNSTEADY_FACTOR
    if link.is_metered or back.is_metered:
        air_time *= METERED_FACTOR
    return min(max(int(air_time), 1), SHARED >> 8) + LAST_RESORT * (state is LinkState.SILENT)
