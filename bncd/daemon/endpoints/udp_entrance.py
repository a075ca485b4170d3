"""The endpoint behind --app-listen: it numbers the clients, and gives each its own replies."""

from __future__ import annotations

import logging
import random
import socket
from dataclasses import dataclass

from bncd.daemon.endpoints import udp_clients
from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.udp_clients import CLIENT_NUMBERS, HEADER_BYTES, IDLE_SECONDS, MAX_CLIENTS
from bncd.daemon.io import _native
from bncd.daemon.io.app_socket import ECHO, OWN_TTL, AppSocket, Membership
from bncd.daemon.io.clock import clock
from bncd.daemon.io.sockets import is_loopback, unmapped, without_mapping
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route
from bncd.protocol.status import Delivery

LAST_READS = 50  # enough to empty a socket, yet an end if the application keeps sending

log = logging.getLogger("bncd")


@dataclass(slots=True)
class _Client(udp_clients.Client):
    header: bytes
    route: Route
    is_local: bool


class UdpEntrance(Endpoint):
    """It borrows its socket, which may outlive it and serve another tunnel."""

    kind = Kind.UDP
    awaits_replies = True

    def __init__(self, port: Port, sock: socket.socket, address: Address) -> None:
        super().__init__(port)
        self._by_route: dict[Route, _Client] = {}
        self._by_header: dict[bytes, _Client] = {}
        self._resting = udp_clients.Resting()
        # The far end may still hold sockets for the numbers of an earlier entrance.
        self._number = random.randrange(CLIENT_NUMBERS)
        self._listen(sock, address)

    def move_to(self, sock: socket.socket, address: Address) -> None:
        """After `close`: go on with another socket. Clients keep their numbers, and so their far ports."""
        self._listen(sock, address)
        clients = list(self._by_route.values())
        self._by_route, self._by_header = {}, {}
        for client in clients:
            route = self._socket.route_to(*without_mapping(client.route.remote))
            if route and route not in self._by_route:
                self._remember(client, route)
            else:
                self._resting.add(client.header, client.active_at)

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        for header, run in _native.group_by_prefix(messages, HEADER_BYTES).items():
            if client := self._by_header.get(header):
                client.active_at = now
                self._socket.send(run, client.route, client.is_local, HEADER_BYTES)
            else:
                self._resting.add(header, now)
                self.port.drops.add("no_client", len(run))

    def tidy(self, now: float) -> None:
        self._socket.review()
        self._renew_membership(now)
        self._resting.tidy(now)
        for client in [each for each in self._by_route.values() if now - each.active_at > IDLE_SECONDS]:
            self._forget(client)

    @property
    def clients(self) -> int:
        return len(self._by_route)

    def stop_accepting(self) -> None:
        """What the application has already sent counts as queued."""
        self.port.loop.catch_up()
        self.port.loop.unwatch(self._socket.descriptor)
        for _ in range(LAST_READS):
            if not self._socket.read(clock()):
                break
        self.port.loop.wake()

    def close(self) -> None:
        self.port.loop.unwatch(self._socket.descriptor)
        self._socket.review()

    def _listen(self, sock: socket.socket, address: Address) -> None:
        self._socket = udp = AppSocket(sock, self._accept, self.port.drops)
        self.port.watch(udp.descriptor, udp.read, udp.read_errors, udp.read_backlog)
        self.address = address
        self._membership = Membership(sock, address) if address.is_group else None
        self._renew_membership(clock())

    def _renew_membership(self, now: float) -> None:
        if self._membership and (obstacle := self._membership.renew()):
            self.port.warn("group", f"cannot join the group {self.address}: {obstacle}", now)

    def _accept(self, datagrams: list[bytes], route: Route, now: float, waited: float = 0.0) -> None:
        if client := self._by_route.get(route) or self._admit(route, len(datagrams), now):
            client.active_at, header = now, client.header
            client.turns += 1
            self.port.submit(
                [header + datagram for datagram in datagrams], now - waited, udp_clients.lane_of(header)
            )

    def _admit(self, route: Route, waiting: int, now: float) -> _Client | None:
        """On failure, the `waiting` datagrams are counted as dropped."""
        if route.local == ECHO:
            self._ignore_echo(route, waiting)
            return None
        if self.address.is_group and route.local:  # a link's IPv6 group takes a socket on every address
            self.port.drops.add("stranger", waiting)
            self.port.warn("stranger", f"refusing {unmapped(route.remote)}, which sends to no group", now)
            return None
        # A client from before a move is known without the local address that it now calls.
        client = self._by_route.pop(Route(route.remote), None)
        if client is None:
            header = self._unused_header(now)
            if header is None:
                self.port.drops.add("too_many_clients", waiting)
                return None
            if len(self._by_route) >= MAX_CLIENTS:
                for idle in udp_clients.evict(self._by_route, self.port, now, "the table of clients is full"):
                    self._forget(self._by_route[idle])
            client = _Client(header, route, is_loopback(route.remote))
        self._remember(client, route)
        return client

    def _ignore_echo(self, route: Route, count: int) -> None:
        if not self.port.drops["echo"]:
            text = "tunnel %s: ignoring %s, whose TTL of %d marks what has come out of a tunnel"
            log.info(text, self.port.tunnel, unmapped(route.remote), OWN_TTL)
        self.port.drops.add_routine("echo", count)

    def _unused_header(self, now: float) -> bytes | None:
        if len(self._by_header) + len(self._resting) >= CLIENT_NUMBERS:
            return None
        while True:
            self._number = (self._number + 1) % CLIENT_NUMBERS
            header = self.kind + self._number.to_bytes(2)
            if header not in self._by_header and not self._resting.holds(header, now):
                return header

    def _remember(self, client: _Client, route: Route) -> None:
        client.route = route
        self._by_route[route] = self._by_header[client.header] = client

    def _forget(self, client: _Client) -> None:
        del self._by_route[client.route], self._by_header[client.header]
        self._resting.add(client.header, client.active_at)
