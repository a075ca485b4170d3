"""Tells the node where a configured peer is, and tries the name's other addresses while it is silent."""

from __future__ import annotations

import logging
from collections.abc import Callable

from bncd.daemon.io.resolver import Resolver
from bncd.daemon.io.udp import UdpSocket, unmapped
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

log = logging.getLogger("bncd")


class Locator:
    def __init__(self, address: Address, socket: UdpSocket, locate: Callable[[Route], None]) -> None:
        self.address = address
        self._socket = socket
        self._locate = locate
        self._routes: list[Route] = []  # the first is in use
        self._just_moved = False
        self._resolver = Resolver(address, self._resolved)
        if self._resolver.found:
            self._resolved()

    def _resolved(self) -> None:
        routes = [route for found in self._resolver.found if (route := self._socket.route_to(*found))]
        if not routes:
            log.warning("%s has no address that %s can reach", self.address.host, self._socket.address)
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
