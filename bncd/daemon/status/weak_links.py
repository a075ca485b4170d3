"""Finds the links that make things slow, from the freshest measurement that this node has of each."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from bncd.daemon.status import words
from bncd.daemon.status.hops import TracedPath, badness, flaws, loses
from bncd.protocol.status import LinkState, MeshStatus, NodeStatus
from bncd.protocol.trace import Hop, HopState

UNSTEADY = 0.1  # of the time in fades
MOST_WEAK_LINKS = 32


class WeakLink(NamedTuple):
    """One direction of a link."""

    near: str
    far: str
    text: str  # which follows its names in a sentence
    label: str  # a word or two, for the map
    is_silent: bool


def weak_links(node: NodeStatus, paths: Sequence[TracedPath]) -> list[WeakLink]:
    """Of each link its worse direction. Those that this node's data crosses come first, by badness."""
    mesh = node.mesh
    mapped = [*_mapped(mesh), *_own(node, mesh)] if mesh else []
    hops = {(hop.near, hop.far): hop for hop in (*mapped, *_traced(paths))}
    fading = _fading(mesh) if mesh else {}
    weak: dict[frozenset[str], WeakLink] = {}
    used = {path.ends_of(hop) for path in paths if path.is_in_use for hop in path.hops}
    for hop in sorted(
        hops.values(), key=lambda hop: ((hop.near, hop.far) in used, badness(hop)), reverse=True
    ):
        ends = hop.near, hop.far
        if found := ["is silent"] if hop.is_broken else flaws(hop) or fading.get(ends):
            weak.setdefault(frozenset(ends), WeakLink(*ends, words.joined(found), _label(hop), hop.is_broken))
    return list(weak.values())[:MOST_WEAK_LINKS]


def _label(hop: Hop) -> str:
    if hop.is_broken or hop.is_stalled:
        return "silent"
    if hop.lapse or not flaws(hop):
        return "unsteady"
    return "full" if hop.is_full else f"{words.percent(hop.loss or 0)} loss" if loses(hop) else "slow"


def _mapped(mesh: MeshStatus) -> Iterator[Hop]:
    for member in mesh.members:
        for far, link in member.links.items():
            if link.state is LinkState.SILENT:
                yield Hop(0, HopState.SILENT, far, member.name)
            else:
                yield Hop(0, HopState.UP, far, member.name, loss=link.recent_loss_in)


def _own(node: NodeStatus, mesh: MeshStatus) -> Iterator[Hop]:
    """A link that is down has left the map, and counts while its member is reached another way."""
    mapped = {member.name: member.links for member in mesh.members}
    for link in node.links:
        far, entry = link.member, mapped.get(mesh.name, {}).get(link.member)
        if not entry and far in mapped and not link.up:
            yield Hop(0, HopState.SILENT, mesh.name, far)
        elif entry and entry.state is LinkState.SOUND and mesh.neighbours.get(far) == link.peer:
            yield Hop(0, HopState.UP, far, mesh.name, loss=link.recent_loss_in)


def _traced(paths: Iterable[TracedPath]) -> Iterator[Hop]:
    """The paths in use come last, since they are told of most often."""
    for path in sorted(paths, key=lambda path: path.is_in_use):
        for hop in path.hops:
            if hop.loss is not None and not hop.is_broken:
                near, far = path.ends_of(hop)
                kept = hop if path.is_to_blame(hop) else Hop(hop.number, hop.state)
                yield kept._replace(near=near, far=far)


def _fading(mesh: MeshStatus) -> dict[tuple[str, str], list[str]]:
    return {
        (member.name, far): [f"has lately been silent {words.percent(link.fading)} of the time"]
        for member in mesh.members
        for far, link in member.links.items()
        if link.fading >= UNSTEADY
    }
