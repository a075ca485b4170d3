"""What is wrong with a mesh as a whole: a name or an address that two members claim, or too many members."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from bncd.protocol.config import MAX_MEMBERS
from bncd.protocol.routing.topology import Topology

NAMES_SHOWN = 5


class Conflict(NamedTuple):
    text: str
    parties: frozenset[bytes]


def conflicts(topology: Topology) -> list[Conflict]:
    return [*_of_names(topology), *_of_addresses(topology), *_of_size(topology)]


def _of_names(topology: Topology) -> Iterator[Conflict]:
    for node, alias in topology.names.items():
        if (name := topology.records[node].name) != alias:
            first, second = (_neighbours(topology, each) for each in (topology.nodes[name], node))
            text = (
                f"two members are named {name}, one beside {first} and one beside {second}; "
                f"the second goes by {alias} until it gets a name of its own"
            )
            yield Conflict(text, frozenset((topology.nodes[name], node)))


def _of_addresses(topology: Topology) -> Iterator[Conflict]:
    owners: dict[object, bytes] = {}
    for node, name in topology.names.items():
        for tunnel, ending in topology.records[node].tunnels.items():
            for address in ending.addresses:
                if (owner := owners.setdefault((tunnel, address), node)) != node:
                    first = topology.names[owner]
                    text = f"{first} and {name} both have the address {address}, which leads to {first}"
                    yield Conflict(text, frozenset((owner, node)))


def _of_size(topology: Topology) -> Iterator[Conflict]:
    if left_out := list(topology.names.values())[MAX_MEMBERS:]:
        text = (
            f"the map is for up to {MAX_MEMBERS} members, so it refuses {listed(left_out)}; "
            'a larger mesh needs a routing daemon and routing = "kernel"'
        )
        yield Conflict(text, frozenset(topology.names))


def _neighbours(topology: Topology, node: bytes) -> str:
    return listed(sorted(topology.names[each] for each in topology.costs[node]))


def listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
