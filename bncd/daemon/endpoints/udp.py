"""The two ends of a UDP tunnel. A message is the kind, a client's number, and the datagram."""

from __future__ import annotations

import secrets
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import TypeVar

from bncd.daemon.endpoints.endpoint import Endpoint, Kind, Port, StartError
from bncd.daemon.io.resolver import Resolver
from bncd.daemon.io.udp import UdpSocket, bind, connect, reason_of
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

MAX_CLIENTS = 1024  # of one tunnel; new ones take the place of those that have been idle longest
IDLE_SECONDS = 300.0  # what RFC 4787 recommends for a NAT's mapping
RECENT_SECONDS = 2.0  # a socket that has been idle longer has had no overflow to count
LAST_READS = 100  # enough to empty a socket, yet an end if the application keeps sending
HEADER_BYTES = 3
CLIENT_NUMBERS = 1 << 16

Key = TypeVar("Key")


@dataclass(slots=True)
class _Caller:
    route: Route
    header: bytes
    active: float


class UdpEntrance(Endpoint):
    """At the source: numbers the clients of `--app-listen`, and gives each its own replies."""

    kind = Kind.UDP

    def __init__(self, port: Port, address: Address) -> None:
        super().__init__(port)
        try:
            self._socket = UdpSocket(bind(address, socket.SOCK_DGRAM), self._accept, port.drops)
        except OSError as error:
            raise StartError(f"cannot listen for the application on {address}: {error.strerror}") from None
        self._by_route: dict[Route, _Caller] = {}
        self._by_header: dict[bytes, _Caller] = {}
        # After a reload, the far end may still hold sockets for the numbers of an earlier entrance.
        self._number = secrets.randbelow(CLIENT_NUMBERS)
        port.watch(self._socket.descriptor, self._socket.read)

    def _accept(self, datagrams: list[bytes], route: Route, now: float) -> None:
        caller = self._by_route.get(route) or self._admit(route)
        caller.active = now
        for datagram in datagrams:
            self.port.submit(caller.header + datagram, now)

    def _admit(self, route: Route) -> _Caller:
        if len(self._by_route) >= MAX_CLIENTS:
            for idle in _idlest(self._by_route):
                self._forget(self._by_route[idle])
        while True:
            self._number = (self._number + 1) % CLIENT_NUMBERS
            header = bytes([self.kind]) + self._number.to_bytes(2)
            if header not in self._by_header:
                break
        self._by_route[route] = self._by_header[header] = _Caller(route, header, 0.0)
        return self._by_route[route]

    def _forget(self, caller: _Caller) -> None:
        del self._by_route[caller.route], self._by_header[caller.header]

    def deliver(self, flow: int, message: bytes, now: float) -> None:
        if caller := self._by_header.get(message[:HEADER_BYTES]):
            caller.active = now
            self._socket.send(message[HEADER_BYTES:], caller.route)
        else:
            self.port.drops["no_client"] += 1

    def tidy(self, now: float) -> None:
        self.port.drops["socket_overflow"] += self._socket.new_overflows()
        for caller in [caller for caller in self._by_route.values() if now - caller.active > IDLE_SECONDS]:
            self._forget(caller)

    @property
    def clients(self) -> int:
        return len(self._by_route)

    def stop_accepting(self) -> None:
        """What the application has already sent counts as queued."""
        self.port.unwatch(self._socket.descriptor)
        for _ in range(LAST_READS):
            if not self._socket.read(monotonic()):
                break
        self.port.wake()

    def close(self) -> None:
        self.port.unwatch(self._socket.descriptor)
        self._socket.close()


@dataclass(slots=True)
class _StandIn:
    """The socket that stands in for one client of one flow."""

    socket: UdpSocket
    active: float


class UdpExit(Endpoint):
    """At the destination: speaks to `--app-target` from a socket of its own for each client."""

    kind = Kind.UDP

    def __init__(self, port: Port, address: Address) -> None:
        super().__init__(port)
        self._stand_ins: dict[tuple[int, bytes], _StandIn] = {}
        self._family = socket.AF_INET
        self._target: Route | None = None
        self._accepting = True
        self._failures_seen = 0
        self._resolver = Resolver(address, self._resolved)
        self._resolved()

    def _resolved(self) -> None:
        """IPv4 first: `localhost` has both, and most applications listen on IPv4 alone."""
        found = self._resolver.found
        if found and not (self._target and (self._family, self._target.remote) in found):
            self._family, where = min(found, key=lambda candidate: candidate[0] != socket.AF_INET)
            self._target = Route(where)
            self._forget(list(self._stand_ins))

    def deliver(self, flow: int, message: bytes, now: float) -> None:
        client = flow, message[:HEADER_BYTES]
        if self._target is None:
            self.port.drops["unresolved"] += 1
        elif len(message) < HEADER_BYTES:
            self.port.drops["malformed"] += 1
        elif stand_in := self._stand_ins.get(client) or self._admit(client, self._target):
            stand_in.active = now
            stand_in.socket.send(message[HEADER_BYTES:], self._target)

    def _admit(self, client: tuple[int, bytes], target: Route) -> _StandIn | None:
        if len(self._stand_ins) >= MAX_CLIENTS:
            self._forget(_idlest(self._stand_ins))
        try:
            sock = connect(self._family, target.remote)
        except OSError as error:
            self.port.drops[reason_of(error.errno)] += 1
            return None
        stand_in = _StandIn(UdpSocket(sock, partial(self._answer, client), self.port.drops), 0.0)
        self._stand_ins[client] = stand_in
        if self._accepting:
            self.port.watch(stand_in.socket.descriptor, stand_in.socket.read)
        return stand_in

    def _answer(self, client: tuple[int, bytes], datagrams: list[bytes], _route: Route, now: float) -> None:
        flow, header = client
        for datagram in datagrams:
            if self.port.reply(flow, header + datagram, now):
                self._stand_ins[client].active = now
            else:
                self.port.drops["no_client"] += 1

    def _forget(self, clients: list[tuple[int, bytes]]) -> None:
        for client in clients:
            sock = self._stand_ins.pop(client).socket
            self.port.unwatch(sock.descriptor)
            sock.close()

    def tidy(self, now: float) -> None:
        drops = self.port.drops
        idle = []
        for client, stand_in in self._stand_ins.items():
            if now - stand_in.active < RECENT_SECONDS:
                drops["socket_overflow"] += stand_in.socket.new_overflows()
            elif now - stand_in.active > IDLE_SECONDS:
                idle.append(client)
        self._forget(idle)

        failures = drops["refused"] + drops["no_route"]
        if failures > self._failures_seen:
            self._resolver.doubt()
        self._failures_seen = failures

    @property
    def clients(self) -> int:
        return len(self._stand_ins)

    def stop_accepting(self) -> None:
        for stand_in in self._stand_ins.values():
            self.port.unwatch(stand_in.socket.descriptor)
        self._accepting = False

    def close(self) -> None:
        self._resolver.close()
        self._forget(list(self._stand_ins))


def _idlest(clients: Mapping[Key, _Caller | _StandIn]) -> list[Key]:
    """Several at once, so that a stream of one-datagram clients does not search the table for each."""
    return sorted(clients, key=lambda key: clients[key].active)[: MAX_CLIENTS // 16]
