"""The endpoint behind --app-listen: it numbers the clients, and gives each its own replies."""

from __future__ import annotations

import random
import socket
from dataclasses import dataclass

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.udp_clients import CLIENT_NUMBERS, HEADER_BYTES, IDLE_SECONDS, MAX_CLIENTS, idlest
from bncd.daemon.io import _native
from bncd.daemon.io.clock import clock
from bncd.daemon.io.sockets import is_loopback, without_mapping
from bncd.daemon.io.udp import UdpSocket
from bncd.protocol.config import Route

LAST_READS = 50  # enough to empty a socket, yet an end if the application keeps sending


@dataclass(slots=True)
class _Client:
    header: bytes
    route: Route
    is_local: bool
    active_at: float = 0.0


class UdpEntrance(Endpoint):
    """It borrows its socket, which may outlive it and serve another tunnel."""

    kind = Kind.UDP

    def __init__(self, port: Port, sock: socket.socket) -> None:
        super().__init__(port)
        self._by_route: dict[Route, _Client] = {}
        self._by_header: dict[bytes, _Client] = {}
        # The far end may still hold sockets for the numbers of an earlier entrance.
        self._number = random.randrange(CLIENT_NUMBERS)
        self._listen(sock)

    def move_to(self, sock: socket.socket) -> None:
        """After `close`: go on with another socket. Clients keep their numbers, and so their far ports."""
        self._listen(sock)
        clients = list(self._by_route.values())
        self._by_route, self._by_header = {}, {}
        for client in clients:
            route = self._socket.route_to(*without_mapping(client.route.remote))
            if route and route not in self._by_route:
                self._remember(client, route)

    def deliver(self, flow: int, messages: list[bytes], now: float) -> None:
        for header, run in _native.group_by_prefix(messages, HEADER_BYTES).items():
            if client := self._by_header.get(header):
                client.active_at = now
                self._socket.send(run, client.route, client.is_local, HEADER_BYTES)
            else:
                self.port.drops.add("no_client", len(run))

    def tidy(self, now: float) -> None:
        self._socket.review()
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

    def _listen(self, sock: socket.socket) -> None:
        self._socket = udp = UdpSocket(sock, self._accept, self.port.drops)
        self.port.watch(udp.descriptor, udp.read, udp.read_errors, udp.read_backlog)

    def _accept(self, datagrams: list[bytes], route: Route, now: float, waited: float = 0.0) -> None:
        client = self._by_route.get(route) or self._admit(route)
        client.active_at, header = now, client.header
        self.port.submit([header + datagram for datagram in datagrams], now - waited)

    def _admit(self, route: Route) -> _Client:
        # A client from before a move is known without the local address that it now calls.
        client = self._by_route.pop(Route(route.remote), None)
        if client is None:
            if len(self._by_route) >= MAX_CLIENTS:
                for idle in idlest(self._by_route):
                    self._forget(self._by_route[idle])
            client = _Client(self._unused_header(), route, is_loopback(route.remote))
        self._remember(client, route)
        return client

    def _unused_header(self) -> bytes:
        while True:
            self._number = (self._number + 1) % CLIENT_NUMBERS
            header = self.kind + self._number.to_bytes(2)
            if header not in self._by_header:
                return header

    def _remember(self, client: _Client, route: Route) -> None:
        client.route = route
        self._by_route[route] = self._by_header[client.header] = client

    def _forget(self, client: _Client) -> None:
        del self._by_route[client.route], self._by_header[client.header]
