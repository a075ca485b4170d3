"""Tells the node where the configured peers are, and tries a name's other addresses while it is silent."""

from __future__ import annotations

import errno
import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from ipaddress import ip_address

from bncd.daemon.io.resolver import LookUp, Resolver
from bncd.daemon.io.sockets import Found, unmapped
from bncd.daemon.io.udp import UdpSocket
from bncd.daemon.settings.values import Address
from bncd.protocol.config import IpNetwork, LinkConfig, Route
from bncd.protocol.status import LinkStatus

DOUBT_SECONDS = 0.5  # of silence after a keepalive was due

log = logging.getLogger("bncd")


def outside(ask: LookUp, own_networks: Callable[[], Collection[IpNetwork]]) -> LookUp:
    """A peer's name may also lead into this node's own interface, as when mDNS crosses the mesh."""

    def is_outside(found: Found) -> bool:
        host = ip_address(found[1][0])
        return host.is_link_local or not any(host in network for network in own_networks())

    async def ask_outside(address: Address) -> list[Found]:
        if found := list(filter(is_outside, await ask(address))):
            return found
        raise OSError(errno.ELOOP, "it leads only into this node's own interface")

    return ask_outside


class Locators:
    """One locator for each peer that has an address."""

    def __init__(self, socket: UdpSocket, ask: LookUp, locate: Callable[[str, Route | None], None]) -> None:
        self._socket, self._ask, self._locate = socket, ask, locate
        self._locators: dict[str, _Locator] = {}
        self._located: set[str] = set()  # the peers for which the node holds an address

    def follow(self, addresses: Mapping[str, Address], peers: Iterable[str]) -> None:
        """`peers` names all that the node now has, with an address or without."""
        self._located.intersection_update(peers)
        for peer, locator in list(self._locators.items()):
            if addresses.get(peer) != locator.address:
                self._locators.pop(peer).close()
                if peer not in addresses:
                    self._found(peer, None)
        for peer, address in addresses.items():
            if peer not in self._locators:
                self._locators[peer] = _Locator(address, self._socket, self._ask, partial(self._found, peer))

    def seek_silent(self, links: Iterable[LinkStatus], peers: Mapping[str, LinkConfig]) -> None:
        """Call it about once a second, which is then how long each address is tried."""
        for link in links:
            if link.feedback and (locator := self._locators.get(link.peer)):
                if link.silent_seconds > peers[link.peer].keepalive + DOUBT_SECONDS:
                    locator.doubt()
                if not link.up:
                    locator.try_next()

    def close(self) -> None:
        while self._locators:
            self._locators.popitem()[1].close()

    def _found(self, peer: str, route: Route | None) -> None:
        if route:
            self._located.add(peer)
            self._locate(peer, route)
        elif peer in self._located:
            self._located.remove(peer)
            self._locate(peer, None)


class _Locator:
    def __init__(
        self, address: Address, socket: UdpSocket, ask: LookUp, locate: Callable[[Route | None], None]
    ) -> None:
        self.address = address
        self._socket = socket
        self._locate = locate
        self._routes: list[Route] = []  # the first is in use
        self._just_moved = False
        self._resolver = Resolver(address, self._resolved, ask)
        if self._resolver.found:
            self._resolved()

    def _resolved(self) -> None:
        routes = [route for found in self._resolver.found if (route := self._socket.route_to(*found))]
        if not routes:
            if self._resolver.found:
                log.warning("%s has no address that %s can reach", self.address.host, self._socket.address)
            if not self._routes:
                self._locate(None)  # an address from earlier settings must not stay in use
            return
        if not self.address.literal:
            log.info("%s is at %s", self.address.host, ", ".join(unmapped(r.remote).host for r in routes))

        # The address in use stays. After it comes IPv4, which more nodes listen on, and which costs less.
        in_use = self._routes[:1]
        self._routes = sorted(routes, key=lambda route: (route not in in_use, route.header_bytes))
        if self._routes[:1] != in_use:
            self._just_moved = True
            self._locate(self._routes[0])

    def doubt(self) -> None:
        """The peer has fallen silent, so it may have moved, or its interface may have been made anew."""
        self._resolver.doubt()

    def try_next(self) -> None:
        """Called about once a second while the link is down.

        With one address it goes back to that, in case the peer had roamed before it fell silent.
        """
        if self._just_moved:
            self._just_moved = False
        elif self._routes:
            self._routes.append(self._routes.pop(0))
            self._locate(self._routes[0])

    def close(self) -> None:
        self._resolver.close()
