"""One interface that peers are bound to. Its sockets follow it as it comes and goes.

The kernel binds a socket to an interface's index, and a modem that is plugged in again has a new one.
"""

from __future__ import annotations

import errno
import socket
from ipaddress import ip_address
from typing import NamedTuple

from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.interfaces import InterfaceState, IpAddress, filters_strictly, look_at
from bncd.daemon.io.loop import PacketLoop, Sender
from bncd.daemon.io.peer_sockets import Binding, PeerSockets, Shared
from bncd.daemon.io.sockets import Found, bind_beside, unmapped
from bncd.daemon.io.uplink_log import UplinkLog
from bncd.protocol.config import Route
from bncd.protocol.status import LinkAddress

SUSPECT_FILTER_AFTER = 3.0  # seconds without an answer


class _Place(NamedTuple):
    """Where the sockets are bound."""

    interface_index: int
    local: Found


class Uplink:
    def __init__(
        self, binding: Binding, listener: socket.socket, shared: Shared, loop: PacketLoop, drops: DropCounter
    ) -> None:
        self._binding, self._listener, self._shared, self._loop = binding, listener, shared, loop
        self._name = binding.interface
        self._drops = drops.through(self._name)
        self._log = UplinkLog(self._name)
        self._state: InterfaceState | None = None
        self._place: _Place | None = None
        self._sockets: PeerSockets | None = None

    def sender_for(self, route: Route) -> Sender:
        """With no address of its own there, the kernel would lend a packet that of another interface."""
        if self._sockets and self._addresses_for(route):
            return self._sockets.sender_for(route)
        return self._drop

    def review(self, now: float) -> None:
        ways = self._shared.node.link_addresses(now)
        own = [way for way in ways if way.route.interface == self._name]
        self._state = state = look_at(self._name)
        try:
            self._move_to(_Place(state.number, self._local(state, own, ways)) if state else None)
        except OSError as error:
            self._log.trouble(_explain(error), now)
            return
        if self._sockets:
            self._sockets.review(now)
        self._describe(own, now)

    def retire(self) -> None:
        self._move_to(None)

    def close(self) -> None:
        if self._sockets:
            self._sockets.close()

    def _local(self, state: InterfaceState, own: list[LinkAddress], ways: list[LinkAddress]) -> Found:
        """The node's own address and port if it can be, since that is where its peers call."""
        family, (host, port, *scope) = self._listener.family, self._listener.getsockname()
        # The routes may lead an unbound peer out by this interface too, and the far end must see two links.
        unbound = {way.route.remote for way in ways if not (way.route.interface or way.is_inbound)}
        is_shared = any(way.route.remote in unbound for way in own)
        listens_here = ip_address(host).is_unspecified or ip_address(host) in state.addresses
        if listens_here and not is_shared:
            return family, (host, port, *scope)
        return family, ("::" if family == socket.AF_INET6 else "0.0.0.0", 0)

    def _move_to(self, place: _Place | None) -> None:
        """Raises OSError."""
        if place == self._place:
            return
        if self._sockets:
            self._sockets.retire()
        self._place = self._sockets = None
        if place:
            main = bind_beside([place.local], [*self._shared.sockets])
            self._sockets = PeerSockets(main, self._shared, 0, self._drops, self._binding)
            self._sockets.start(self._loop)
            self._place = place

    def _addresses_for(self, route: Route) -> list[IpAddress]:
        remote = ip_address(unmapped(route.remote).host)
        addresses = self._state.addresses if self._state else []
        alike = [each for each in addresses if each.version == remote.version]
        return [each for each in alike if each.version == 4 or each.is_link_local == remote.is_link_local]

    def _drop(self, packets: list[bytes], route: Route, coalesce: bool) -> None:
        self._drops.add("no_interface", len(packets), route.remote)

    def _describe(self, own: list[LinkAddress], now: float) -> None:
        if self._state is None:
            self._log.trouble("is missing", now)
        elif not self._state.is_running:
            self._log.trouble("is down", now)
        elif addresses := [address for way in own for address in self._addresses_for(way.route)]:
            self._log.ready(self._state.number, addresses, now)
            if any(map(_may_be_filtered, own)) and filters_strictly(self._name):
                self._log.suspect_filter()
        elif own:
            self._log.trouble("has no usable address", now)


def _may_be_filtered(way: LinkAddress) -> bool:
    is_ipv4 = ":" not in unmapped(way.route.remote).host
    return is_ipv4 and way.config.feedback and way.unanswered_seconds > SUSPECT_FILTER_AFTER


def _explain(error: OSError) -> str:
    if error.errno == errno.EPERM:
        return "cannot be used: before Linux 5.7 that takes CAP_NET_RAW"
    return "is missing" if error.errno == errno.ENODEV else f"cannot be used: {error.strerror}"
