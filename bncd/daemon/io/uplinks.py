"""All the ways out of this host: by its routes, and by each interface that a peer is bound to."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Iterator

from bncd.daemon.io.clock import clock
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.loop import PacketLoop, Sender
from bncd.daemon.io.peer_sockets import Binding, PeerSockets, Senders, Shared, TunnelRoutes
from bncd.daemon.io.sockets import Found, bind, bind_beside, fwmark_of, set_fwmark
from bncd.daemon.io.uplink import Uplink
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route
from bncd.protocol.node import Node


class Uplinks:
    def __init__(
        self, listen: Address, node: Node, dscp: int, drops: DropCounter, routes: TunnelRoutes
    ) -> None:
        """`dscp` is the mark for peers that have no settings of their own. Raises OSError."""
        self.senders = Senders(self._choose)
        self._shared = Shared(node, self.senders, set(), routes)
        self._listener = bind(listen, socket.SOCK_DGRAM)
        self._routed = PeerSockets(self._listener, self._shared, dscp, drops)
        self._bound: dict[str, Uplink] = {}
        self._drops = drops
        self.main = self._routed.main

    def start(self, loop: PacketLoop) -> None:
        self._loop = loop
        self._routed.start(loop)

    def reconfigure(self, dscp: int) -> None:
        self._routed.reconfigure(dscp)
        self._review_bound(clock())

    def set_fwmark(self, fwmark: int) -> None:
        """Later sockets take it from these. Raises OSError, but needs no right if nothing changes."""
        if fwmark != fwmark_of(self._listener):
            for sock in self._shared.sockets:
                set_fwmark(sock, fwmark)

    @contextlib.contextmanager
    def connect(self, server: Found) -> Iterator[socket.socket]:
        """A socket with the node's own port and mark, for this server alone. Raises OSError."""
        family, where = server
        own = (family, ("", self.main.address.port))
        with bind_beside([own], [*self._shared.sockets]) as sock:
            if fwmark := fwmark_of(self._listener):
                set_fwmark(sock, fwmark)
            sock.connect(where)
            self._shared.sockets.add(sock)
            try:
                yield sock
            finally:
                self._shared.sockets.remove(sock)

    def review(self, now: float) -> None:
        """Call it about once a second."""
        self._routed.review(now)
        self._review_bound(now)

    def close(self) -> None:
        self._routed.close()
        for uplink in self._bound.values():
            uplink.close()

    def _choose(self, route: Route) -> Sender:
        if not route.interface:
            return self._routed.sender_for(route)
        if route.interface not in self._bound:
            binding = Binding(route.interface, self.main)
            uplink = Uplink(binding, self._listener, self._shared, self._loop, self._drops)
            self._bound[route.interface] = uplink
            uplink.review(clock())
        return self._bound[route.interface].sender_for(route)

    def _review_bound(self, now: float) -> None:
        wanted = {way.route.interface for way in self._shared.node.link_addresses(now)}
        for name in self._bound.keys() - wanted:
            self._bound.pop(name).retire()
        for uplink in self._bound.values():
            uplink.review(now)
        self.senders.clear()
