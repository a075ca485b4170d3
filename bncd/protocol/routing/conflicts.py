"""What is wrong with a mesh as a whole: a name or an address that two members claim, or too many members."""

from __future__ import annotations

from collections.abc import Iterator

from bncd.protocol.config import MAX_MEMBERS, IpAddress
from bncd.protocol.routing.topology import Topology, holder

NAMES_SHOWN = 5


def conflicts(topology: Topology) -> list[str]:
    names = (name_conflict(topology, name) for name in topology.namesakes)
    return [*filter(None, names), *_of_addresses(topology), *_of_size(topology)]


def name_conflict(topology: Topology, name: str) -> str | None:
    claimants = topology.namesakes.get(name, [])
    if len(claimants) < 2:
        return None
    first, second = (claimant.node for claimant in claimants[:2])
    places = f"one beside {_neighbours(topology, first)} and one beside {_neighbours(topology, second)}"
    if holder(claimants):
        outcome = f"the second goes by {topology.names[second]} until it gets a name of its own"
    else:
        aliases = f"{topology.names[first]} and {topology.names[second]}"
        outcome = f"neither is known to be the first, so the name leads nowhere, and they go by {aliases}"
    return f"two members are named {name}, {places}; {outcome}"


def _of_addresses(topology: Topology) -> Iterator[str]:
    for claim, claimants in topology.claimants.items():
        if len(claimants) > 1 and not isinstance(claim, str) and isinstance(claim[1], IpAddress):
            first, second = (topology.names[claimant.node] for claimant in claimants[:2])
            leads_to = first if holder(claimants) else "neither, since neither is known to be the first"
            yield f"{first} and {second} both have the address {claim[1]}, which leads to {leads_to}"


def _of_size(topology: Topology) -> Iterator[str]:
    if left_out := list(topology.names.values())[MAX_MEMBERS:]:
        yield (
            f"the map is for up to {MAX_MEMBERS} members, so it refuses {listed(left_out)}; "
            'a larger mesh needs a routing daemon and routing = "kernel"'
        )


def _neighbours(topology: Topology, node: bytes) -> str:
    return listed(sorted(topology.names[each] for each in topology.costs[node]))


def listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
