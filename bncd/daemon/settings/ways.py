"""Checks the ways to a node's neighbours: each tunnel's list of next hops, and each peer's interface."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values
from bncd.daemon.settings.schema import PeerSettings
from bncd.daemon.settings.stated import Stated
from bncd.protocol.config import MAX_PATHS

_TWO_WAYS = "for two ways to one address, name two peers, each with its own interface"
_OTHER_SEPARATOR = re.compile(r"""[;"']|[^\s:]\s+[^\s:]""")


def next_hops(given: tuple[str, ...], peers: Container[str], origin: str) -> tuple[str, ...]:
    """Parts the entries at their commas, but for one that is a peer's whole name."""
    try:
        hops = [hop for entry in given for hop in ((entry,) if entry in peers else values.items(entry))]
    except ValueError as error:
        raise SettingsError(f"{origin}: {error}") from None
    if muddled := [hop for hop in hops if hop not in peers and _OTHER_SEPARATOR.search(hop)]:
        raise SettingsError(
            f"{origin}: {muddled[0]!r} is neither a peer nor a host; for several, write a,b with commas alone"
        )
    if len(hops) > MAX_PATHS:
        raise SettingsError(f"{origin}: there are {len(hops)} next hops, and the limit is {MAX_PATHS}")
    return tuple(hops)


def check_list(hops: tuple[str, ...], peers: Mapping[str, PeerSettings], origin: str) -> None:
    seen: dict[object, str] = {}
    for hop in hops:
        peer = peers[hop]
        way = _way(peer) or hop
        if way in seen:
            problem = "is given twice" if seen[way] == hop else f"is the same as '{seen[way]}'"
            raise SettingsError(f"{origin}: '{hop}' {problem}; {_TWO_WAYS}")
        seen[way] = hop
        if len(hops) > 1 and not peer.feedback:
            raise SettingsError(
                f"{origin}: '{hop}' has feedback off, so nothing would tell when it fails; "
                "a one-way link must be the only next hop"
            )


def check_addresses(stated: Stated, peers: Mapping[str, PeerSettings]) -> None:
    """Two links that take one way to one node would each fill the whole rate."""
    named: dict[tuple[values.Address, str | None], str] = {}
    for name, peer in peers.items():
        if peer.interface and not peer.address:
            raise SettingsError(f"{stated.file}: peers.{name}.interface: needs an address to reach there")
        if peer.address and (first := named.setdefault((peer.address, peer.interface), name)) != name:
            advice = "use one" if peer.interface else "use one, or give each its own interface"
            raise SettingsError(f"peers '{first}' and '{name}' are both {peer.address}; {advice}")
        _check_scope(stated, name, peer)
    for (address, interface), name in named.items():
        if interface and (unbound := named.get((address, None))):
            stated.warn(
                f"peer '{unbound}' has the address of '{name}' and no interface, "
                f"so the routes may send it through {interface} too"
            )


def _way(peer: PeerSettings) -> object:
    """The same however the address is spelt."""
    if peer.address is None:
        return None
    host = peer.address.literal or peer.address.host.lower().rstrip(".")
    return host, peer.address.port, peer.interface


def _check_scope(stated: Stated, name: str, peer: PeerSettings) -> None:
    scope = peer.address.host.partition("%")[2] if peer.address else ""
    if peer.interface and scope and scope != peer.interface and not scope.isdecimal():
        raise SettingsError(f"{stated.file}: peers.{name}.interface: the address is on {scope}, not there")
