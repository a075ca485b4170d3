"""Whether the kernel can forward to the networks that a node offers."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from bncd.daemon.io.netlink import LOCAL, LOCAL_TABLE, UNICAST, RouteEntry, Tables
from bncd.protocol.config import IpNetwork

_HOW_TO_FORWARD = {4: "net.ipv4.ip_forward=1", 6: "net.ipv6.conf.all.forwarding=1"}
_WIDEST = 1  # prefix length; some VPNs replace the default route with two halves


def forwarded_versions(interface: str) -> set[int]:
    """The IP versions whose packets the kernel forwards when they come in by this interface."""
    switches = [
        (4, Path("/proc/sys/net/ipv4/conf", interface, "forwarding")),
        (6, Path("/proc/sys/net/ipv6/conf/all/forwarding")),
        (6, Path("/proc/sys/net/ipv6/conf", interface, "force_forwarding")),
    ]
    return {version for version, switch in switches if switch.exists() and int(switch.read_text())}


class OfferWatch:
    """A network that has had a route of its own is gone with that route, whatever the default route says."""

    def __init__(self) -> None:
        self._specific: set[IpNetwork] = set()

    def obstacles(
        self, offers: Iterable[IpNetwork], tables: Tables, interface: int, bypass: int, forwarded: set[int]
    ) -> dict[IpNetwork, str]:
        """Why each offer that cannot be served cannot. `bypass` is the table of the node's own packets."""
        offers = list(offers)
        self._specific.intersection_update(offers)
        routes = [route for route in tables.routes if route.table != bypass]
        obstacles = {}
        for offer in offers:
            if any(route.kind == LOCAL and route.covers(offer) for route in routes):
                continue
            ways = self._ways_to(offer, _leading_to(offer, routes, interface))
            if offer.version not in forwarded:
                obstacles[offer] = f"forwarding is off; run sysctl {_HOW_TO_FORWARD[offer.version]}"
            elif not ways:
                obstacles[offer] = "this host has no route to it"
            elif not any(tables.is_running(route.interface) for route in ways):
                obstacles[offer] = "the interface that leads there has no carrier"
        return obstacles

    def _ways_to(self, offer: IpNetwork, routes: list[RouteEntry]) -> list[RouteEntry]:
        wide = [route for route in routes if route.network.prefixlen <= _WIDEST]
        narrow = [route for route in routes if route.network.prefixlen > _WIDEST]
        if offer.prefixlen <= _WIDEST:
            return wide
        if narrow:
            self._specific.add(offer)
        return narrow if offer in self._specific else wide


def _leading_to(offer: IpNetwork, routes: list[RouteEntry], interface: int) -> list[RouteEntry]:
    """A route back into the tunnel counts only for a part of the offer, as where a hub offers its clients.

    A wider one hides the routes that are no narrower than itself.
    """
    routes = [
        each for each in routes if each.kind == UNICAST and each.table != LOCAL_TABLE and each.overlaps(offer)
    ]
    part = max(offer.prefixlen, _WIDEST + 1)
    back = [
        each.network.prefixlen
        for each in routes
        if each.interface == interface and each.network.prefixlen < part
    ]
    return [route for route in routes if route.network.prefixlen > max(back, default=-1)]
