"""What the log and the status say of a mesh: who comes and goes, and what is wrong."""

from __future__ import annotations

import difflib
from collections.abc import Iterator

from bncd.protocol.config import MAX_HOPS, MAX_MEMBERS, STATUS_TUNNEL, IpAddress
from bncd.protocol.context import Context
from bncd.protocol.mesh.routes import RouteFinder, route_of
from bncd.protocol.mesh.topology import Topology, holder
from bncd.protocol.status import MemberStatus

# Beyond a keepalive. Until then a member that has restarted may seem to be two, and a new one to be alone.
SETTLING_SECONDS = 5.0
NAMES_SHOWN = 5
MOST_LOGGED = 8  # problems at a time; the status lists all


class Survey:
    def __init__(self, context: Context) -> None:
        self.problems: list[str] = []  # that have lasted
        self._context = context
        self._topology: Topology | None = None
        self._names: set[str] = set()
        self._since: dict[str, float] = {}  # by problem

    def review(self, topology: Topology, keepalive: float, now: float) -> bool:
        """Logs what has changed, and the problems that have lasted. Returns whether anything is wrong."""
        if topology is not self._topology:
            self._topology = topology
            self._announce_members(topology, now)
            texts = conflicts(topology) + _loneliness(topology)
            self._since = {text: self._since.get(text, now) for text in texts}
        if self.problems and not self._since:
            self._context.notice("mesh mended", now, "mesh: nothing is wrong any more", "info")
        self.problems = [
            text for text, since in self._since.items() if now - since > keepalive + SETTLING_SECONDS
        ]
        for text in self.problems[:MOST_LOGGED]:
            self._context.notice(("mesh", text), now, f"mesh: {text}")
        return bool(self._since)

    def _announce_members(self, topology: Topology, now: float) -> None:
        names = {record.name for node, record in topology.records.items() if node != topology.here}
        for change, verb in ((names - self._names, "joined"), (self._names - names, "left")):
            if change:
                text = f"mesh: {listed(sorted(change))} {verb}; members now: {len(topology.members)}"
                self._context.notice(("mesh", verb, *sorted(change)), now, text, "info")
        self._names = names


def _loneliness(topology: Topology) -> list[str]:
    text = "no other member is in reach; is a neighbour running, with this release, a name and the same key?"
    return [] if len(topology.hops) > 1 else [text]


def explain(router: RouteFinder, name: str, tunnel: str) -> str | None:
    """Why nothing can be sent on this tunnel to the member of this name."""
    topology = router.topology
    node, record = topology.nodes.get(name), topology.members.get(name)
    if node is None:
        return name_conflict(topology, name) or _explain_unknown(topology, name)
    if node == topology.here:
        return f"{name} is this node itself"
    if record is None or topology.is_refused:
        refused = "this node" if topology.is_refused else name
        return f"the map is for up to {MAX_MEMBERS} members, and has no place for {refused}"
    if router.best_path(node) is None:
        return f"{name} is {topology.hops[node]} hops away, and the limit is {MAX_HOPS}"
    if tunnel not in (*record.tunnels, STATUS_TUNNEL):
        has = f"it has: {listed(sorted(record.tunnels))}" if record.tunnels else "it only relays"
        return f"no tunnel named {tunnel} ends at {name} ({has})"
    return None


def _explain_unknown(topology: Topology, name: str) -> str:
    others = {other.casefold(): other for other, node in topology.nodes.items() if node != topology.here}
    if close := difflib.get_close_matches(name.casefold(), others, n=1, cutoff=0.7):
        return f"no member named {name} is in reach; did you mean {others[close[0]]}?"
    return f"no member named {name} is in reach (in reach: {listed(sorted(others.values())) or 'none'})"


def describe_members(router: RouteFinder) -> list[MemberStatus]:
    topology, members = router.topology, []
    for name, record in sorted(topology.members.items()):
        node = topology.nodes[name]
        way = router.best_path(node)
        links = {topology.names[end]: record.links[end] for end in topology.costs[node]}
        route = route_of(topology, way) if way else None
        members.append(MemberStatus(name, route, record.tunnels, links, record.build))
    return members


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
    certificate = topology.records[first].author.certificate
    if certificate and certificate.is_of(second):
        cure = "give the copy an invitation of its own, or revoke the key if it was stolen"
        return f"two nodes have the key of {name}, {places}, as if a card was cloned; {outcome}; {cure}"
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
